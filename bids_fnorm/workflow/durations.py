"""How many CPU seconds each stage takes on the machine of docs/performance.md, whose benchmark checks them."""

from collections.abc import Collection

from bids_fnorm.analyses.declaration import DEFAULT_PERMUTATIONS
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.inputs.study import Run
from bids_fnorm.workflow.plan import Plan
from bids_fnorm.workflow.resources import box_voxels, brain_voxels, channels, fit_voxels, warped_bytes
from bids_fnorm.workflow.subject_plan import SubjectPlan

START = 3.0

_NS = 1e-9
_TUNED = 12
_MOST_PERMUTED = 8  # default contrasts of a task
# For each analysis that reads the tasks' reductions: seconds a task; and seconds, and ns a voxel of brain, for
# each subject's part of it.
_OF_TASKS = {"ica": (6.0, 0.03, 22000), "fnc": (0.5, 0.02, 1500), "classify": (1.0, 0.05, 0)}


def reducing(plan: Plan, subject: str) -> float:
    """Of a subject's fitted runs."""
    runs, brain = plan.study.fitted(subject), brain_voxels(plan.context.grid)
    in_brain = 3000 + sum((12 + 0.02 * run.volumes) * run.volumes for run in runs)
    return 0.05 + sum(map(_reading, runs)) + _NS * brain * in_brain


def template(plan: Plan) -> float:
    """Of building it from its members."""
    grid, members = plan.context.grid, len(plan.members)
    fits = 2 * members + min(members, _TUNED) + 3
    return 3 + members * (0.05 + _NS * 6000 * brain_voxels(grid)) + fits * _fitting(plan)


def normalizing(plan: Plan, subject: SubjectPlan, to_do: Collection[str]) -> float:
    """Of a subject's steps that are ``to_do``, by name."""
    grid, seconds = plan.context.grid, 0.5
    box, brain = box_voxels(grid), brain_voxels(grid)
    if subject.fitting.name in to_do:
        seconds += _NS * (1200 * box + 1000 * brain) + 2 * _fitting(plan) * (
            subject.subject not in plan.members
        )
    for task in subject.tasks:
        warps, models, writes = (
            bool(s and s.name in to_do) for s in (task.warping, task.modelling, task.writing)
        )
        writes = writes or bool(warps and task.writing)
        for run in task.runs if warps or models or writes else ():
            in_brain = 8 + warps * (28 + 0.03 * run.volumes) + models * 50
            seconds += 0.08 + _reading(run) + _NS * run.volumes * (8 * box + in_brain * brain)
            seconds += _NS * 3.2 * warped_bytes(run, grid) * writes
        if task.model and models:
            seconds += len(task.model.contrasts) * (0.04 + _NS * 200 * box)
    return seconds


def analyzing(plan: Plan, design: GroupDesign, analyses: Collection[str]) -> float:
    """Of the verdict, the named ``analyses`` with their permutations, and the report."""
    grid, subjects, tasks = plan.context.grid, len(plan.selected), len(plan.study.task_names)
    box, brain = box_voxels(grid), brain_voxels(grid)
    # Everyone, each group and their difference; each predictor; and the paired sessions.
    tests = 1 + len(design.groups) + bool(design.groups) + len(design.predictors) + bool(design.sessions)
    seconds = 8 + subjects * (0.05 + _NS * (2000 * box + 9000 * brain))
    for name, (each_task, each, each_voxel) in _OF_TASKS.items():
        seconds += (name in analyses) * tasks * (each_task + subjects * (each + _NS * each_voxel * brain))
    if "jica" in analyses:
        seconds += 3 + subjects * _NS * 500 * box
    asked = plan.settings.permutations
    permutations = DEFAULT_PERMUTATIONS if asked is None else asked
    for model in plan.models.values() if "glm" in analyses else ():
        skipped = asked is None and model.by_default and len(model.contrasts) > _MOST_PERMUTED
        seconds += 2 * tests * len(model.contrasts) * _testing(grid, subjects, 0 if skipped else permutations)
    others = ("warp_tests" in analyses) * max(tests - 1 - len(design.groups), 0)
    others += ("ica" in analyses) * 2 * tasks * (1 + bool(design.groups))
    seconds += others * _testing(grid, subjects, permutations)
    return seconds


def _reading(run: Run) -> float:
    values = box_voxels(run.header.grid) * run.header.volumes
    return _NS * (3 * values + 4 * run.bold.stat().st_size * (run.bold.suffix == ".gz"))


def _fitting(plan: Plan) -> float:
    return 0.02 + _NS * 85 * channels(plan.context.fitting.n_components) * fit_voxels(plan.context.grid)


def _testing(grid: Grid, subjects: int, permutations: int) -> float:
    """Of one group map."""
    relabellings = min(permutations, 2 ** min(subjects - 1, 30))
    reading = subjects * (0.002 + _NS * 60 * box_voxels(grid))
    return (
        0.05
        + reading
        + _NS * (500 * box_voxels(grid) + relabellings * (34 + 0.1 * subjects) * brain_voxels(grid))
    )
