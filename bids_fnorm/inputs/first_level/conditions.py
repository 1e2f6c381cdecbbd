"""A task's conditions across its runs: which column holds them, and what looks wrong with them."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bids_fnorm.errors import FnormError, NoMatchError, listing
from bids_fnorm.formats.user_tables import find_column, read_table
from bids_fnorm.inputs.events import UNNAMED_CONDITION
from bids_fnorm.inputs.selection import chosen_labels
from bids_fnorm.inputs.study import CONDITION_COLUMN, Run, Study
from bids_fnorm.inputs.task_model import TaskModel

Events = Mapping[Run, pd.DataFrame]

_BASELINE = re.compile("fix|rest|base|null|blank|iti|isi", re.IGNORECASE)
_FILLED = 0.95  # of a run's time, above which no baseline is left
_MOST_LEVELS = 24  # in a column that is likely to hold conditions


def with_condition_columns(study: Study, asked: Sequence[str]) -> Study:
    """Apply ``--condition-column``. A name without a task goes to every task whose events have that column."""
    if not asked:
        return study
    tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for run in study.runs:
        with suppress(FnormError):  # the checks tell of it
            tables[run.task] += [read_table(run.events).iloc[:0]] if run.events else []
    known, columns = {*(run.task for run in study.runs), *study.other_tasks}, dict[str, str]()
    for text in sorted(asked, key=lambda text: ":" not in text):
        task, name = (part.strip() for part in (text.split(":", 1) if ":" in text else ("", text)))
        tasks = chosen_labels([task] if task else (), known, "--condition-column's task", "task-")
        having = [one for one in tasks if any(find_column(table, name) for table in tables[one])]
        if not having and not (task and tasks <= set(study.other_tasks)):
            there = sorted({column for one in tasks for table in tables[one] for column in table.columns})
            raise NoMatchError(
                f"--condition-column {text!r} is in no events file. They have: {listing(there)}."
            )
        columns = dict.fromkeys(having, name) | columns
    runs = (replace(run, condition_column=columns.get(run.task, CONDITION_COLUMN)) for run in study.runs)
    return replace(study, runs=tuple(runs))


def misspelt(events: Events, model: TaskModel) -> Iterator[tuple[str, list[Run]]]:
    """Each condition of the contrasts that some of a task's runs spell in another case, and those runs."""
    spellings: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run, own in events.items():
        names = set(own["trial_type"])
        if len({name.casefold() for name in names}) < len(names):
            return  # case has a meaning in this task
        for name in sorted(names):
            spellings[name.casefold()][name].append(run)
    used = {name for contrast in model.contrasts for row in contrast.rows for name in row}
    for runs in spellings.values():
        usual, *others = sorted(runs, key=lambda name: -len(runs[name]))
        if others and used & runs.keys() and (model.by_default or not used >= runs.keys()):
            odd = [run for name in others for run in runs[name]]
            yield (
                f"{listing((run.events for run in odd), 6)} spell the condition {usual!r} as "
                f"{listing(map(repr, others))}, and would drop out of its contrasts. Spell it alike, or name "
                "each spelling in a --contrast if they do differ.",
                odd,
            )


def doubts(task: str, events: Events, model: TaskModel) -> Iterator[str]:
    """What may make a task's ``model`` other than its user expects."""
    first = next(iter(events))
    assert first.events
    table = read_table(first.events)
    column = find_column(table, "modulation")
    applied = column and model.stated and model.stated.file.nodes[0].mentions(column)
    if column and not applied and table[column].nunique() > 1:
        yield (
            f"The events of the task {task} have the column {column!r}, which is not applied by default: all "
            "events have the same height. Any other design must be stated with --model."
        )
    if model.conditions == (UNNAMED_CONDITION,) and (likely := _likely_columns(table)):
        levels = [f"{name} ({listing(sorted(set(table[name].dropna())), 6)})" for name in likely]
        yield (
            f"The events of the task {task} have no {first.condition_column}, so they form one condition. Columns "
            f"that may hold the conditions: {listing(levels, 8)}. Choose one as in "
            f"--condition-column {shlex.quote(f'{task}:{likely[0]}')}"
        )
    against_baseline = [one for one in model.contrasts if abs(sum(one.weights.values())) > 1e-9]
    modelled = {run: own[own["trial_type"].isin(model.conditions)] for run, own in events.items()}
    if against_baseline and np.median([_share_filled(run, own) for run, own in modelled.items()]) > _FILLED:
        yield _no_baseline(task, modelled[first], model)


def _likely_columns(table: pd.DataFrame) -> list[str]:
    """Those with a few values that repeat; the ones with words first."""
    timing = {find_column(table, name) for name in ("onset", "duration")}
    most = min(_MOST_LEVELS, table.shape[0] // 2)
    found = [
        name for name in table.columns if name not in timing and 1 < table[name].nunique() <= max(most, 2)
    ]
    return sorted(found, key=lambda name: not re.search("[A-Za-z]", "".join(table[name].dropna())))


def _share_filled(run: Run, events: pd.DataFrame) -> float:
    starts = events["onset"].to_numpy()
    ends = np.maximum.accumulate(starts + events["duration"].to_numpy()).clip(0, run.volumes * run.tr)
    return float((ends - np.maximum(starts, np.r_[0, ends][:-1])).clip(0).sum() / (run.volumes * run.tr))


def _no_baseline(task: str, events: pd.DataFrame, model: TaskModel) -> str:
    seconds = Counter(events.groupby("trial_type")["duration"].sum().to_dict())
    control = max(model.conditions, key=lambda name: (bool(_BASELINE.match(name)), seconds[name]))
    text = (
        f"The events of the task {task} fill its runs, so effects against the baseline are poorly estimated."
    )

    def term(name: str) -> str:
        return name if name.isidentifier() else f'"{name}"'

    examples = [
        shlex.quote(f"{task}:{re.sub('[:=]', ' ', name)}={term(name)} - {term(control)}")
        for name in model.conditions
        if name != control
    ]
    if not examples:
        return f"{text} Check their durations, or choose other conditions with --condition-column."
    return f"{text} Compare conditions instead, as in --contrast {' '.join(examples[:4])}"
