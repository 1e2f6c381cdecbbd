"""A warped run and its companions, written so that the output folder can stand in for fMRIPrep's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bids_fnorm.formats.files import has_content, read_json, read_text, sidecar_path, write_json, write_text
from bids_fnorm.formats.images import series_writer, write_image
from bids_fnorm.inputs.scans import Sampler
from bids_fnorm.inputs.study import Run
from bids_fnorm.outputs import names
from bids_fnorm.outputs.description import uri
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.runs.account import coverage_mask

# What a warp leaves true of a run's sidecar.
_CARRIED = ("TaskName", "SkullStripped", "SliceTimingCorrected", "StartTime", "EchoTime", "DelayTime")


def warped_files(context: Context, run: Run) -> tuple[Path, Path]:
    """The warped run and its sidecar."""
    bold = names.run_file(context.out, run.entities, "bold", "nii.gz", space=names.SPACE, desc="preproc")
    return bold, sidecar_path(bold)


@contextmanager
def run_writer(context: Context, run: Run, after: Sampler) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Yield a function that samples the run's chunks as ``after`` does, and writes them warped on the way."""

    def sample(chunk: np.ndarray) -> np.ndarray:
        values, volumes = after.whole(chunk)
        write(volumes)
        return values

    path = warped_files(context, run)[0]
    with series_writer(path, context.grid, run.header.volumes, run.tr, _sidecar(context, run)) as write:
        yield sample


def write_companions(context: Context, run: Run, before: np.ndarray, after: np.ndarray) -> list[Path]:
    """Write the run's brain (X, Y, Z) ``before`` and ``after`` the warp, and copy its tables. Returns the files."""
    grid = context.grid
    mask = names.run_file(context.out, run.entities, "mask", "nii.gz", space=names.SPACE, desc="brain")
    described = {"Description": "The run's mask, warped", "Type": "Brain"}
    write_image(mask, after, grid, described | _origin(context, run, run.mask or run.bold))
    files = [mask, *([_copy_confounds(context, run, run.confounds)] if run.confounds else [])]
    files.append(coverage_mask(context.out, run))
    described["Description"] = (
        "The voxels of the run's mask that hold data, on the analysis grid and not warped"
    )
    write_image(files[-1], before, grid, described | context.sources(run.bold, run.mask))
    if run.outliers:  # without it, nobody could tell when the warped volumes were sampled
        files.append(names.run_file(context.out, run.entities, "outliers", "tsv"))
        write_text(files[-1], read_text(run.outliers.path))
        write_json(sidecar_path(files[-1]), context.sources(run.outliers.path))
    return [*files, *map(sidecar_path, files)]


def _sidecar(context: Context, run: Run) -> dict[str, object]:
    sidecar: dict[str, object] = {"TaskName": run.task, "SkullStripped": False}
    sidecar |= {key: run.sidecar[key] for key in _CARRIED if key in run.sidecar}
    sidecar["Description"] = "Warped with one cubic interpolation; neither smoothed nor denoised"
    sidecar["RepetitionTime"] = run.tr
    if run.start_time or "StartTime" in sidecar:
        sidecar["StartTime"] = run.start_time
    return sidecar | _origin(context, run, run.bold)


def _origin(context: Context, run: Run, source: Path) -> dict[str, object]:
    transform = names.transform(context.out, run.subject, context.space, names.SPACE)
    template = names.template_file(context.out / names.TEMPLATE, "target")
    return {**context.sources(source, transform), "SpatialReference": uri(template, context.links)}


def _copy_confounds(context: Context, run: Run, table: Path) -> Path:
    copy = names.run_file(context.out, run.entities, "timeseries", "tsv", desc="confounds")
    write_text(copy, read_text(table))
    # nilearn takes every entry of this sidecar for a column, so a copy gets no entry of ours.
    content = read_json(sidecar_path(table)) if has_content(sidecar_path(table)) else {}
    write_json(sidecar_path(copy), content or context.sources(table))
    return copy
