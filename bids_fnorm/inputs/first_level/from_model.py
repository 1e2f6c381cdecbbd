"""A Stats Model applied to a study: the model of each task that it covers, checked against every run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bids_fnorm.errors import DataError, FnormError, NoMatchError, UsageError, listing
from bids_fnorm.inputs.confounds import modern_name
from bids_fnorm.inputs.selection import chosen_labels
from bids_fnorm.inputs.stats_model.facts import ENTITIES, Tables, entities, passes
from bids_fnorm.inputs.stats_model.fields import CONDITION_PREFIX, INTERCEPT, within
from bids_fnorm.inputs.stats_model.reading import Node, NodeContrast, StatsModel, read_stats_model
from bids_fnorm.inputs.stats_model.run_node import RunColumns, run_columns, tested_names
from bids_fnorm.inputs.stats_model.variables import is_wild, matching, other_coding, spelt
from bids_fnorm.inputs.stats_model.within_subject import subject_maps
from bids_fnorm.inputs.study import Run, Study
from bids_fnorm.inputs.task_model import Contrast, Stated, TaskModel
from bids_fnorm.statistics.estimates import Mean

Columns = Mapping[Run, RunColumns]

NOT_IN_INPUT = "the Input of --model leaves it out"
_SAME_IN_ALL = {"datatype": "func", "suffix": "bold", "desc": "preproc"}


def stated_models(path: Path, study: Study, conditions: Mapping[Run, set[str]]) -> dict[str, TaskModel]:
    """The models that the file at ``path`` gives. ``conditions`` has those of each run with events."""
    file = read_stats_model(path)
    node, asked = file.nodes[0], [spelt(task) for task in file.input.get("task", ())]
    tasks = chosen_labels(asked, {*study.task_names, *study.other_tasks}, f"In {path}, the task", "task-")
    if asked and tasks <= set(study.other_tasks):
        return {}
    covered = [run for run in conditions if run.task in tasks]
    taken = _taken(file, study, covered)
    found: dict[str, tuple[Columns, dict[str, str]]] = {}
    unfit: list[FnormError] = []
    for task in sorted({run.task for run in taken}):
        try:
            found[task] = _read(file, [run for run in taken if run.task == task])
        except NoMatchError as error:  # a model without tasks is for those that have its variables
            unfit.append(error)
    if unfit and (asked or not found):
        raise unfit[0]

    has = {
        task: sorted({n for run in covered if run.task == task for n in conditions[run]}) for task in found
    }
    available = " ".join(f"The task {task} has: {listing(map(repr, names))}." for task, names in has.items())
    every = [one for columns, _ in found.values() for one in columns.values()]
    with within(path):
        _refuse_unknown(node, every, available)
    models = {}
    for task, (columns, faults) in found.items():
        left_out = {
            run.name: NOT_IN_INPUT for run in covered if run.task == task and run not in taken
        } | faults
        if model := _task_model(file, study, task, columns, left_out):
            models[task] = model
    with within(path):
        _refuse_unused(node, models, available)
    return models


def _taken(file: StatsModel, study: Study, runs: list[Run]) -> list[Run]:
    """The ``runs`` that pass the model's Input."""
    fixed = _SAME_IN_ALL | {"space": study.space}
    for name, allowed in file.input.items():
        if name not in {*ENTITIES, *fixed}:
            raise UsageError(
                f"{file.path}: {name} in Input is not supported. Use: {listing([*ENTITIES, *fixed])}."
            )
        if name == "task" or not allowed:
            continue
        cells = [(entities(run) | fixed).get(name) for run in runs]
        kept = [run for run, cell in zip(runs, cells, strict=True) if passes(name, cell, allowed)]
        if runs and not kept:
            there = listing(dict.fromkeys(spelt(cell) for cell in cells if cell is not None))
            raise NoMatchError(
                f"{file.path}: the {name} {listing(map(spelt, allowed))} in Input matches no run. They have: {there}."
            )
        runs = kept
    return runs


def _read(file: StatsModel, runs: Sequence[Run]) -> tuple[Columns, dict[str, str]]:
    """The columns of a task's runs, and why any has none. A fault in half the runs is the study's."""
    columns, faults = {}, {}
    for run in runs:
        try:
            with within(f"{file.path}, for {run.events}"):
                columns[run] = run_columns(file.nodes[0], run)
        except (DataError, NoMatchError) as fault:
            faults[run] = fault
    of_events = {name for one in columns.values() for name in one.of_events}
    for run, one in list(columns.items()):
        if lost := sorted(of_events.intersection(one.confounds)):
            faults[run] = NoMatchError(f"{file.path}: X names {listing(lost)}, which {run.events} lacks.")
            del columns[run]
    codings = [one.codings for one in columns.values()]
    usual = max(codings, key=codings.count, default={})
    for run in [run for run, one in columns.items() if one.codings != usual]:
        why = other_coding(columns.pop(run).codings, usual)
        faults[run] = DataError(f"{file.path}: in {run.events}, {why}. Use Factor without a Constraint.")
    if 2 * len(faults) >= len(runs):
        raise next(iter(faults.values()))
    return columns, {run.name: f"--model does not fit it: {fault}" for run, fault in faults.items()}


def _refuse_unknown(node: Node, every: Sequence[RunColumns], available: str) -> None:
    if not every:
        raise NoMatchError(
            "No selected run of its tasks has events; they are looked for in the raw dataset too. "
            "To denoise runs without events, use --confounds."
        )
    # A condition that is only convolved, and that no run has, changes nothing.
    idle = {
        name
        for step in node.instructions
        if step.name == "Convolve" and "Output" not in step.options
        for name in step.inputs
    }
    idle -= {
        *node.x,
        *(name for step in node.instructions if step.name != "Convolve" for name in step.inputs),
    }
    if unknown := sorted(frozenset.intersection(*(one.absent for one in every)) - idle):
        names = listing(name.removeprefix(CONDITION_PREFIX) for name in unknown)
        others = tuple({name.partition(".")[0] + "." for name in unknown} - {CONDITION_PREFIX})
        levels = sorted({n for one in every for n in one.made - one.absent if n.startswith(others)})
        there = f"There are: {listing(levels)}." if others else available
        raise NoMatchError(f"It names the unknown conditions {names}. {there}")
    if not any(one.of_events for one in every):
        raise UsageError(
            f"X names no variable of the events. Add one, as in {CONDITION_PREFIX}go or {CONDITION_PREFIX}*."
        )


def _refuse_unused(node: Node, models: Mapping[str, TaskModel], available: str) -> None:
    known = [model.stated.names for model in models.values() if model.stated]
    if not known:
        raise NoMatchError(f"Every variable of the events in X is 0 in every run. Check X. {available}")
    if INTERCEPT in tested_names(node):
        raise UsageError(
            "A contrast of a run's intercept is not supported, since effects are relative to it."
        )
    if absent := [name for name in node.dummies or () if not any(matching(names, name) for names in known)]:
        raise UsageError(f"{listing(absent)} in DummyContrasts are not in X. Add them there. {available}")
    unused = [
        one.name
        for one in node.contrasts
        if not any({*names} >= {n for r in one.rows for n in r} for names in known)
    ]
    if unused:
        raise NoMatchError(
            f"The contrasts {listing(unused)} name conditions that no one task has in X. {available}"
        )


def _task_model(
    file: StatsModel, study: Study, task: str, columns: Columns, left_out: dict[str, str]
) -> TaskModel | None:
    node, every = file.nodes[0], list(columns.values())
    of_events = sorted({name for one in every for name in one.of_events - one.absent})
    shown = {n for one in every for n, own in one.regressors.items() if own.values.any() or own.height}
    if not shown.intersection(of_events):
        return None
    for run, one in columns.items():
        if not any(own.values.any() or own.height for n, own in one.regressors.items() if n in one.of_events):
            left_out[run.name] = "it has none of the conditions in --model"
    confounds = tuple(dict.fromkeys(pattern for one in every for pattern in one.confounds))
    made = {name for one in every for name in one.regressors.keys() - one.absent}
    asked = [name for name in tested_names(node) if not is_wild(name) and name not in of_events]
    from_table = [
        n for n in asked if n not in made and any(matching([n, modern_name(n)], p) for p in confounds)
    ]
    tested = [*of_events, *(name for name in asked if name in made), *from_table]
    short = [name.removeprefix(CONDITION_PREFIX) for name in tested]
    names = {name: own if short.count(own) == 1 else name for name, own in zip(tested, short, strict=True)}

    empty = [name for name in tested if name not in shown and name not in from_table]
    contrasts = list(_first_contrasts(file, task, names, of_events))
    lost = [one.name for one in contrasts if any(names[n] in row for n in empty for row in one.rows)]
    if contrasts and len(lost) == len(contrasts):
        raise DataError(
            f"{file.path}: {listing(empty)} is 0 in every run of the task {task}, so no contrast is left."
        )
    plain = {name for one in every for name in one.conditions}
    stated = Stated(
        file=file,
        names=names,
        from_table=tuple(from_table),
        further=tuple(names[name] for name in tested if name not in plain),
        first=tuple(one for one in contrasts if one.name not in lost),
        tables=Tables(tuple(filter(None, [study.raw_root, *study.derivative_roots])), study.participants),
        left_out=left_out,
        gaps={
            name: {run.name: one.gaps[name] for run, one in columns.items() if name in one.gaps}
            for name in sorted({name for one in every for name in one.gaps})
        },
        notes=list(_notes(file, task, columns, empty, lost)),
    )
    responses = {own.hrf for one in every for n, own in one.regressors.items() if own.hrf and n in shown}
    conditions = tuple(sorted(names[name] for name in of_events if name in shown))
    model = TaskModel(
        (), conditions, confounds, ", ".join(sorted(responses)) or "none", node.high_pass_s, stated=stated
    )
    return replace(model, contrasts=_contrasts(stated, [run for run in columns if run.name not in left_out]))


def _first_contrasts(
    file: StatsModel, task: str, names: dict[str, str], of_events: list[str]
) -> Iterator[NodeContrast]:
    """The Run node's contrasts that this task has the regressors for. Wildcards stand for variables of events."""
    node = file.nodes[0]
    found = {
        one.name: replace(one, rows=tuple({names[name]: w for name, w in row.items()} for row in one.rows))
        for one in node.contrasts
        if all(row.keys() <= names.keys() for row in one.rows)
    }
    patterns = ("*",) if node.dummies is None else node.dummies
    for name in sorted(names, key=names.__getitem__):
        if name in patterns or (name in of_events and any(matching([name], p) for p in patterns)):
            dummy = NodeContrast(names[name], ({names[name]: 1.0},), node.dummy_test)
            if found.setdefault(dummy.name, dummy) != dummy:
                raise UsageError(
                    f"{file.path}: the task {task} has two different contrasts named {dummy.name!r}."
                )
    yield from found.values()


def _contrasts(stated: Stated, runs: Sequence[Run]) -> tuple[Contrast, ...]:
    """Every map that some subject gets, those of the Run node first. Adds to the ``stated`` notes."""
    if not stated.first:
        return ()
    found: dict[str, Contrast] = {}
    for own in subject_maps(
        stated.file, stated.first, stated.tables, runs, stated.codings, stated.notes
    ).values():
        for name, one in own.items():
            rows = one.estimate.rows if isinstance(one.estimate, Mean) else ()
            if name not in found or one.nodes:
                found[name] = Contrast(name, name, rows, one.test, True, one.nodes)
    return tuple(found[name] for name in dict.fromkeys([*(one.name for one in stated.first), *found]))


def _notes(file: StatsModel, task: str, columns: Columns, empty: list[str], lost: list[str]) -> Iterator[str]:
    node, where = file.nodes[0], f"In the model of the task {task},"
    if software := sorted({name for one in file.nodes for name in one.software}):
        yield f"{where} the Software options for {listing(software)} are ignored."
    if empty:
        contrasts = f", so there are no maps of {listing(map(repr, lost))}" * bool(lost)
        yield f"{where} {listing(empty)} is 0 in every run{contrasts}. Check how {file.path} makes it."
    if bare := sorted({name for one in columns.values() for name in one.unconvolved - one.absent}):
        yield (
            f"{where} {listing(bare)} is not convolved, and enters as it is during each event. "
            "Add it to HRF or Convolve, or to ToDense if that is meant."
        )
    subjects = [run.subject for run in columns]
    if "run" not in node.group_by and len({*subjects}) < len(subjects):
        yield f"{where} runs are not joined end to end: each is transformed and fitted alone, and then averaged."
    asked = file.input.get("subject", ())
    if missing := [spelt(one) for one in asked if not any(passes("subject", s, [one]) for s in subjects)]:
        yield f"{where} Input names the subjects {listing(missing)}, who have no run to model."
