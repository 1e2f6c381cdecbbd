"""A row for each run: its length, its motion, and what it was used for or why it was not."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.errors import FnormError
from bids_fnorm.formats.files import read_json, sidecar_path
from bids_fnorm.inputs.confounds import load_confounds
from bids_fnorm.inputs.study import Run, Unused, run_name
from bids_fnorm.outputs import names
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.subject_plan import SubjectPlan, TaskPlan

Row = dict[str, Any]

COLUMNS = {
    "name": "The run's entities, as --exclude takes them",
    "participant_id": "The subject",
    "task": "The task",
    "volumes": "Volumes acquired, with any that were cut out of the file",
    "censored": "Share of the steady-state volumes that is censored",
    "mean_fd_mm": "Mean framewise displacement of the steady-state volumes",
    "max_fd_mm": "Their largest framewise displacement",
    "start_time_s": "When the first volume was taken to be sampled, on the events' clock",
    "coverage": "Share that the run covers of the voxels that most runs of its task cover",
    "fit": "Whether it shaped the subject's warp",
    "verdict": "Whether volumes of it that the fit never saw judged the warp",
    "model": "Whether it entered a first-level contrast",
    "fitted_volumes": "Volumes given to the fit, before censoring",
    "held_out_volumes": "Volumes given to the verdict, before censoring",
    "left_out": "Why it was left out, of everything or of its task's model",
}


def coverage_mask(out: Path, run: Run) -> Path:
    """The file of the voxels that an analysed run covers, on the analysis grid and before the warp."""
    return names.run_file(out, run.entities, "mask", "nii.gz", desc="coverage")


def subject_rows(context: Context, plan: SubjectPlan) -> list[Row]:
    """The rows of a subject whose tasks are done."""
    modelled = {name for task in plan.tasks for name in _in_contrasts(context, plan.subject, task)}
    with_model = {task.name for task in plan.tasks if task.modelling}
    unmodelled = {task.name: task.why_no_model for task in plan.tasks}
    fitted = context.records.result(plan.reducing).get("runs", [run.name for run in plan.fitted_runs])
    rows = [unused_row(context, one) for one in plan.unused]
    for run in plan.runs:
        held_out, why = len(run.held_out) * run.is_analysed, run.why_no_model or unmodelled.get(run.task)
        if run.task in with_model and run.name not in modelled:
            why = why or "it can estimate none of the contrasts; --contrast sets them"
        elif run.is_analysed and not (run.is_rest or run.events):
            why = why or "no events were found for the run"
        uses = {
            "fit": run.name in fitted,
            "verdict": bool(held_out),
            "model": run.name in modelled,
            "fitted_volumes": len(run.fitted) * (run.name in fitted),
            "held_out_volumes": held_out,
            "left_out": why and f"Of the model: {why}",
        }
        rows.append(_row(context, run.entities, run) | uses)
    return sorted(rows, key=lambda row: row["name"])


def unused_row(context: Context, scan: Unused) -> Row:
    """The row of a scan that has no use."""
    uses = {"fit": False, "verdict": False, "model": False, "fitted_volumes": 0, "held_out_volumes": 0}
    return _row(context, scan.entities, scan.run) | uses | {"left_out": scan.why}


def _row(context: Context, entities: Mapping[str, str], run: Run | None) -> Row:
    row: Row = dict.fromkeys(COLUMNS, np.nan)
    row |= {"name": run_name(entities), "participant_id": f"sub-{entities['sub']}", "task": entities["task"]}
    if run is None:
        return row
    row |= {"volumes": run.volumes, "start_time_s": round(run.start_time, 4)}
    with suppress(FnormError):  # a faulty table may be why the run is left out
        confounds = load_confounds(run, context.cleaning.confounds)
        row["censored"] = round(confounds.censored, 4)
        if confounds.fd is not None and (moves := confounds.fd[confounds.steady]).size:
            row |= {"mean_fd_mm": round(moves.mean(), 4), "max_fd_mm": round(moves.max(), 4)}
    return row


def _in_contrasts(context: Context, subject: str, task: TaskPlan) -> Iterator[str]:
    """The names of the runs that have weight in some finished map."""
    stats = context.records.result(task.modelling)["stats"] if task.modelling else {}
    for label in filter(stats.get, stats):
        path = names.first_level(context.out, subject, task.name, label, "before", "z")
        yield from read_json(sidecar_path(path)).get("RunWeights", ())
