"""One subject's runs of one task. Each is read once, and all its work is done then, in both arms."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from bids_fnorm.dataset import names
from bids_fnorm.dataset.description import uri
from bids_fnorm.dataset.files import has_content, read_json, read_text, sidecar_path, write_json, write_text
from bids_fnorm.dataset.images import series_writer, write_image
from bids_fnorm.dataset.series import Gatherer, Scan, common_mask
from bids_fnorm.dataset.study import Run
from bids_fnorm.dataset.template import Template
from bids_fnorm.registration.resample import time_first
from bids_fnorm.registration.warp import Warp
from bids_fnorm.smoothing import smooth_within
from bids_fnorm.stages.first_level import FirstLevel
from bids_fnorm.stages.plan import Context, TaskPlan
from bids_fnorm.stages.task_digest import TaskDigest

# What a warp leaves true of a run's sidecar.
_CARRIED = ("TaskName", "SkullStripped", "SliceTimingCorrected", "StartTime", "EchoTime", "DelayTime")


def process_task(context: Context, subject: str, task: TaskPlan, warp: Warp, template: Template) -> None:
    """Write the warped runs and what the group level needs of them, and the first-level maps."""
    records, grid = context.records, context.grid
    to_warp = not records.is_done(task.warping)
    to_model = task.modelling is not None and not records.is_done(task.modelling)
    if not (to_warp or to_model):
        return
    scans = [Scan(run) for run in task.runs]
    mask = common_mask(scans, grid)
    digest = TaskDigest(context, subject, task, mask, template) if to_warp else None
    model = FirstLevel(context, subject, task, mask) if to_model else None
    for step in (task.warping, task.modelling):
        if step and not records.is_done(step):
            records.begin(step)

    files: list[Path] = []
    for scan in scans:
        arms = {"before": Gatherer(scan, grid, mask), "after": Gatherer(scan, grid, mask, warp)}
        with _run_writer(context, scan.run, files) if to_warp else nullcontext() as write:
            for chunk in scan.chunks():
                arms["before"].add(chunk)
                if write:
                    write(time_first(arms["after"].add_whole(chunk)))
                else:
                    arms["after"].add(chunk)
        if digest:
            files += _write_companions(context, scan.run, arms["after"].brain)
            digest.add_held_out(scan.run, arms["before"].series)
        for arm in names.ARMS:
            gatherer = arms.pop(arm)
            mean = gatherer.resampler(scan.mean[..., None])[..., 0]
            smoothed = smooth_within(
                gatherer.series, mask, context.settings.smoothing_fwhm or 0, grid.voxel_mm
            )
            del gatherer  # a long run's series takes gigabytes
            if model:
                model.add(scan.run, arm, smoothed)
            if digest:
                digest.add(scan.run, arm, smoothed, mean)
            del smoothed
    if digest:
        records.finish(task.warping, files + digest.write())
    if model and task.modelling:
        records.finish(task.modelling, *model.write())


def _about(context: Context, run: Run, source: Path) -> dict[str, object]:
    out = context.records.out
    transform = names.transform(out, run.subject, context.space, names.SPACE)
    return {
        "Sources": [uri(source, context.links), uri(transform, context.links)],
        "SpatialReference": uri(names.template_file(out / names.TEMPLATE, "target"), context.links),
    }


def _run_writer(
    context: Context, run: Run, files: list[Path]
) -> AbstractContextManager[Callable[[np.ndarray], None]]:
    path = names.run_file(
        context.records.out, run.entities, "bold", "nii.gz", space=names.SPACE, desc="preproc"
    )
    files += [path, sidecar_path(path)]
    sidecar = {"TaskName": run.task, "SkullStripped": False} | {
        k: run.sidecar[k] for k in _CARRIED if k in run.sidecar
    }
    sidecar |= {
        "Description": "Warped with one cubic interpolation; neither smoothed nor denoised",
        "RepetitionTime": run.tr,
    }
    if run.start_time:
        sidecar["StartTime"] = run.start_time
    return series_writer(
        path, context.grid, run.header.volumes, run.tr, sidecar | _about(context, run, run.bold)
    )


def _write_companions(context: Context, run: Run, brain: np.ndarray) -> list[Path]:
    """The warped mask and a copy of the confounds, so that the folder can stand in for fMRIPrep's."""
    out = context.records.out
    files = [names.run_file(out, run.entities, "mask", "nii.gz", space=names.SPACE, desc="brain")]
    write_image(
        files[0],
        brain,
        context.grid,
        {"Description": "The run's mask, warped", "Type": "Brain"}
        | _about(context, run, run.mask or run.bold),
    )
    if run.confounds:
        files.append(names.run_file(out, run.entities, "timeseries", "tsv", desc="confounds"))
        write_text(files[1], read_text(run.confounds))
        described = sidecar_path(run.confounds)
        # nilearn takes every entry of this sidecar for a column, so a copy gets no entry of ours.
        content = read_json(described) if has_content(described) else {}
        write_json(sidecar_path(files[1]), content or {"Sources": [uri(run.confounds, context.links)]})
    return [*files, *map(sidecar_path, files)]
