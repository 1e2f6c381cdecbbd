"""Each task's first-level model and contrasts, from ``--contrast``, ``--model`` or the default."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_fnorm.errors import FnormError, NoMatchError, UsageError, combined, listing, noting
from bids_fnorm.inputs.events import load_events
from bids_fnorm.inputs.first_level.from_model import stated_models
from bids_fnorm.inputs.labels import file_labels
from bids_fnorm.inputs.selection import chosen_labels
from bids_fnorm.inputs.study import Run, Study
from bids_fnorm.inputs.task_model import Contrast, TaskModel
from bids_fnorm.statistics.expressions import parse_contrast

MAX_DEFAULT_CONTRASTS = 100

Named = dict[str, Contrast]


def models_for(
    conditions: Mapping[Run, set[str]], study: Study, contrasts: Sequence[str], file: Path | None
) -> dict[str, TaskModel]:
    """A model for each task whose runs have ``conditions``, with the contrasts of one call."""
    return _with_options(_base_models(conditions, study, file), study, contrasts)


def accumulated_models(
    study: Study, file: Path | None, calls: Iterable[tuple[str, ...]]
) -> dict[str, TaskModel]:
    """Each task's model, with the contrasts of all ``calls``: each is one call's ``--contrast`` values."""
    events = {run: load_events(run) for run in study.runs if run.is_analysed}
    conditions = {run: set(own["trial_type"]) for run, own in events.items() if own is not None}
    base, models = _base_models(conditions, study, file), dict[str, TaskModel]()
    named: dict[str, Named] = defaultdict(dict)
    for texts in calls:
        models = _with_options(base, study, texts)
        for task, model in models.items():
            if texts and model.by_default and named[task]:
                continue  # this call added contrasts to other tasks, and asked nothing of this one
            for contrast in model.contrasts:
                if named[task].setdefault(contrast.name, contrast).rows != contrast.rows:
                    raise UsageError(
                        f"--contrast {contrast.name} of the task {task} was finished with other weights. Give "
                        "it another name, or add --overwrite to replace all earlier contrasts."
                    )
                if not contrast.is_default:
                    named[task][contrast.name] = replace(named[task][contrast.name], is_default=False)
    return {task: _with_contrasts(model, named[task]) for task, model in models.items()}


def _base_models(conditions: Mapping[Run, set[str]], study: Study, file: Path | None) -> dict[str, TaskModel]:
    """The file's model of each task that it covers, and the default of each other."""
    names: dict[str, set[str]] = defaultdict(set)
    for run, own in conditions.items():
        names[run.task] |= own
    models = {task: TaskModel((), tuple(sorted(names[task]))) for task in sorted(names)}
    return models | (stated_models(file, study, conditions) if file else {})


def _with_options(base: dict[str, TaskModel], study: Study, texts: Sequence[str]) -> dict[str, TaskModel]:
    """Add the contrasts ``texts``. A task that is given none gets each condition against baseline."""
    asked = {task: {one.name: one for one in model.contrasts} for task, model in base.items()}
    unasked = {t: asked[t] for t, m in base.items() if m.stated and not m.stated.file.states_tests}
    asked |= {task: {} for task in unasked}
    problems: list[FnormError] = []
    for text in texts:
        with noting(problems):
            _apply_option(text, study, base, asked)
    if problems:
        raise combined(problems)
    models = {}
    for task, model in base.items():
        default = unasked.get(task) or {
            name: Contrast(name, name, ({name: 1.0},)) for name in model.conditions
        }
        default = {name: replace(one, is_default=True) for name, one in default.items()}
        named = asked[task] or (default if len(model.conditions) <= MAX_DEFAULT_CONTRASTS else {})
        models[task] = _with_contrasts(replace(model, by_default=not asked[task]), named)
    return models


def _with_contrasts(model: TaskModel, named: Named) -> TaskModel:
    labels = file_labels(named)
    return replace(model, contrasts=tuple(replace(one, label=labels[name]) for name, one in named.items()))


def _available(models: dict[str, TaskModel]) -> str:
    if not models:
        return "No selected run of the task has events; they are looked for in the raw dataset too."
    return " ".join(f"The task {t} has: {listing(map(repr, m.conditions))}." for t, m in models.items())


def _add(named: Named, name: str, weights: dict[str, float], task: str) -> None:
    if named.setdefault(name, Contrast(name, name, (weights,))).weights != weights:
        raise UsageError(f"The task {task} has two different contrasts named {name!r}. Rename one.")


def _apply_option(text: str, study: Study, models: dict[str, TaskModel], asked: dict[str, Named]) -> None:
    """Add ``[TASK:]NAME=EXPR`` to its task, or to every task that has its conditions."""
    head, _, expression = unicodedata.normalize("NFC", text).partition("=")
    task, _, name = (part.strip() for part in (head.partition(":") if ":" in head else ("", "", head)))
    if not name or not expression.strip():
        raise UsageError(f"--contrast {text!r} must look like [TASK:]NAME=EXPR, as in 'effect=go - stop'.")
    if task:
        (task,) = chosen_labels([task], {*study.task_names, *study.other_tasks}, "--contrast's task", "task-")
        if task in study.other_tasks:
            return
        models = {task: models[task]} if task in models else {}
    applied = False
    for task, model in models.items():
        with suppress(NoMatchError):
            _add(asked[task], name, parse_contrast(expression, model.conditions), task)
            applied = True
    if not applied:
        raise NoMatchError(
            f"--contrast {text!r} is not a weighted sum of one task's conditions, such as a - (b + c) / 2. "
            + _available(models)
        )
