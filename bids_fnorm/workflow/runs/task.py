"""One subject's runs of one task. Each is read once, and all its work is done then, in both arms."""

from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from bids_fnorm.blockwise import Series
from bids_fnorm.formats.spill import Spill
from bids_fnorm.inputs.scans import Sampler, Scan, common_mask
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template
from bids_fnorm.registration.warp import Warp
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.runs.first_level import FirstLevel
from bids_fnorm.workflow.runs.group_inputs import GroupInputs
from bids_fnorm.workflow.runs.warped import run_writer, warped_files, write_companions
from bids_fnorm.workflow.subject_plan import TaskPlan

_UNSMOOTHED = "unsmoothed"


def process_task(context: Context, subject: str, task: TaskPlan, warp: Warp, template: Template) -> None:
    """Write the warped runs, what the group level needs of them, and the first-level maps: those not yet done."""
    records, grid = context.records, context.grid
    to_warp = not records.is_done(task.warping)
    modelling = task.modelling if task.modelling and not records.is_done(task.modelling) else None
    writing = task.writing if task.writing and not records.is_done(task.writing) else None
    if task.warping_has_runs and not to_warp:
        writing = None
    if not (to_warp or modelling or writing):
        return
    scans = [Scan(run) for run in task.runs]
    mask = common_mask(scans, grid)
    for_group = GroupInputs(context, subject, task, mask, template) if to_warp else None
    model = FirstLevel(context, subject, task, mask) if modelling else None
    for step in filter(None, (task.warping if to_warp else None, modelling, writing)):
        records.begin(step)

    files: list[Path] = []
    for scan in scans:
        arms = {"before": Sampler(scan, grid, mask), "after": Sampler(scan, grid, mask, warp)}
        with run_writer(context, scan.run, arms["after"]) if writing else nullcontext(arms["after"]) as after:
            if not (for_group or model):
                deque(map(after, scan.chunks()), maxlen=0)
                continue
            series = _gathered(context, scan, mask, arms["before"], after)
        if for_group:
            files += write_companions(context, scan.run, arms["before"].brain, arms["after"].brain)
            for_group.add_unwarped(scan.run, series[_UNSMOOTHED])
        del series[_UNSMOOTHED]
        for arm in names.ARMS:
            if model:
                model.add(scan.run, arm, series[arm])
            if for_group:
                for_group.add(scan.run, arm, series[arm], arms[arm].mean())
            del series[arm]
    if for_group:
        records.finish(task.warping, files + for_group.write(), {"has_runs": False})
    if writing:
        records.finish(writing, [path for run in task.runs for path in warped_files(context, run)])
    if model and modelling:
        records.finish(modelling, *model.write())


def _gathered(
    context: Context, scan: Scan, mask: np.ndarray, before: Sampler, after: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Series]:
    """Read the scan into its series (V, T): smoothed in each arm, and ``_UNSMOOTHED`` before the warp."""
    shape, smoother = (int(mask.sum()), scan.run.header.volumes), context.smoother(mask)
    series = {name: Spill(shape, context.records.work) for name in (_UNSMOOTHED, *names.ARMS)}
    for chunk in scan.chunks():
        values = before(chunk)
        series[_UNSMOOTHED].append(values)
        series["before"].append(smoother(values))
        series["after"].append(smoother(after(chunk)))
    return {name: scan.as_acquired(one) for name, one in series.items()}
