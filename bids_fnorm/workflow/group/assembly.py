"""Assembly of the cohort: from normalized subjects, or from a dataset of contrast maps alone."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from bids_fnorm.analyses.cohort import MIN_VOXELS, Cohort
from bids_fnorm.errors import DataError, listing
from bids_fnorm.formats.headers import read_header
from bids_fnorm.formats.images import read_image, read_mask
from bids_fnorm.inputs.contrast_maps import ContrastMap, map_name
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.inputs.study import commonest_grid
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import read_template
from bids_fnorm.registration.resample import resample
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.subject_plan import SubjectPlan

logger = logging.getLogger(__name__)

_LEAST_COVERAGE = 0.8  # of the typical subject's voxels, below which the log names the cause


def of_subjects(context: Context, plans: Sequence[SubjectPlan], design: GroupDesign) -> Cohort:
    """The normalized subjects, each task within the voxels that all its runs cover."""
    out, template = context.out, read_template(context.out / names.TEMPLATE).on(context.grid)
    maps: dict[tuple[str, str, str, str, str], Path] = {}
    series, session_maps = {}, {}
    for plan in plans:
        for task in plan.tasks:
            result = context.records.result(task.modelling) if task.modelling else {}
            stats = result.get("stats", {})
            for arm in names.ARMS:
                series[plan.subject, task.name, arm] = names.task_reduction(out, plan.subject, task.name, arm)
                keys = [
                    (plan.subject, task.name, label, arm, stat) for label in stats for stat in stats[label]
                ]
                maps |= {key: names.first_level(out, *key) for key in keys}
                for session, own in result.get("sessions", {}).items():
                    for key in (
                        (plan.subject, task.name, label, arm) for label in own if "effect" in own[label]
                    ):
                        session_maps[*key, session] = names.first_level(out, *key, "effect", session)
    _check_units(context, plans)
    _log_notes(design.notes)
    # The table of runs names any that takes a region from everyone.
    masks, _ = _task_masks(
        (
            task.name,
            f"sub-{plan.subject}_task-{task.name}",
            read_mask(names.analysis_mask(out, plan.subject, task.name))[0],
        )
        for plan in plans
        for task in plan.tasks
    )
    subjects = tuple(plan.subject for plan in plans)
    return Cohort(
        out,
        context.space,
        context.grid,
        _common(masks) if masks else template.mask,
        subjects,
        names.ARMS,
        design,
        maps,
        series,
        masks,
        session_maps=session_maps,
    )


def of_contrast_maps(out: Path, found: Sequence[ContrastMap], design: GroupDesign) -> Cohort:
    """Subjects known only by their maps, each task within the voxels that all its maps cover."""
    grid = commonest_grid(read_header(one.path).grid for one in found)

    def covered() -> Iterator[tuple[str, str, np.ndarray]]:
        for one in found:
            volume, own_grid = read_image(one.path)
            own = (np.isfinite(volume) & (volume != 0)).reshape(own_grid.shape)
            yield (
                one.task,
                map_name(one.subject, one.task, one.contrast),
                resample(own, own_grid, grid, interpolation="nearest"),
            )

    masks, causes = _task_masks(covered())
    _log_notes([*design.notes, *causes])
    maps = {
        (one.subject, one.task, one.contrast, "before", "effect"): one.path
        for one in found
        if not one.session
    }
    apart = {(m.subject, m.task, m.contrast, "before", m.session): m.path for m in found if m.session}
    return Cohort(
        out,
        found[0].space,
        grid,
        _common(masks),
        tuple(sorted({one.subject for one in found})),
        ("before",),
        design,
        maps,
        {},
        masks,
        mask_notes=tuple(causes),
        session_maps=apart,
    )


def _log_notes(notes: Iterable[str]) -> None:
    for note in notes:
        logger.warning("%s", note)


def _check_units(context: Context, plans: Sequence[SubjectPlan]) -> None:
    """Effects in percent cannot be averaged with those of zero-mean runs, which have no scale."""
    kinds: dict[str, dict[bool, list[str]]] = {}
    for plan in plans:
        for task in plan.tasks:
            for percent in context.records.result(task.modelling)["percent"] if task.modelling else ():
                kinds.setdefault(task.name, {}).setdefault(percent, []).append(task.runs[0].bold.name)
    for name, files in kinds.items():
        if len(files) > 1:
            raise DataError(
                f"In the task {name}, {listing(files[False], 6)} have zero means and other runs do not, so their "
                "effects are in different units. Denoise all runs alike, or leave some out with --exclude."
            )


def _task_masks(covered: Iterable[tuple[str, str, np.ndarray]]) -> tuple[dict[str, np.ndarray], list[str]]:
    """By task, the voxels in all of its ``covered`` (a task, a name and a mask); and why any has few."""
    masks: dict[str, np.ndarray] = {}
    sizes: dict[str, dict[str, int]] = {}
    for task, name, own in covered:
        masks[task] = masks.get(task, own) & own
        sizes.setdefault(task, {})[name] = int(own.sum())
    causes = []
    for task, mask in masks.items():
        share = mask.sum() / max(np.median(list(sizes[task].values())), 1)
        if share < _LEAST_COVERAGE or mask.sum() < MIN_VOXELS:
            smallest = min(sizes[task], key=sizes[task].__getitem__)
            causes.append(
                f"Only {mask.sum()} voxels ({share:.0%} of a typical mask) have data in everyone in the task {task}. "
                f"The smallest mask is that of {smallest}; add that to --exclude, with --overwrite."
            )
    if masks and all(mask.sum() < MIN_VOXELS for mask in masks.values()):
        raise DataError(" ".join(causes))
    return masks, causes


def _common(masks: Mapping[str, np.ndarray]) -> np.ndarray:
    """The voxels in all ``masks``, or the largest mask if they share too few."""
    common = np.logical_and.reduce(list(masks.values()))
    return common if common.sum() >= MIN_VOXELS else max(masks.values(), key=np.count_nonzero)
