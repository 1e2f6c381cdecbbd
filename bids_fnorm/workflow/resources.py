"""How much memory and disk a study needs. The constants are fitted to ``benchmarks/speed.py``, which checks them."""

import math
from collections import Counter
from collections.abc import Collection

from bids_fnorm.formats.spill import CHUNK_VOLUMES, IN_MEMORY_MB
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.study import Run, Study
from bids_fnorm.registration.fit_grid import FIT_VOXEL_MM

_BASE_MB = 330
_BRAIN_MM3, _BRAIN_BOX_MM3 = 1.9e6, 5.8e6  # an adult's, and its box with a margin
_MOST_BRAIN = 0.6  # of a box that is too small for one
_BLOCK_MM3 = 180  # of brain, for each of a reduction's block means
_STORED_COLUMNS = 300  # of 16 bits, in a subject's reduced runs


def box_voxels(grid: Grid) -> int:
    """The voxels of ``grid``."""
    return math.prod(grid.shape)


def brain_voxels(grid: Grid) -> float:
    """About how many of them are brain."""
    return min(_BRAIN_MM3 / grid.voxel_mm.prod(), _MOST_BRAIN * box_voxels(grid))


def fit_voxels(grid: Grid) -> float:
    """About how many voxels a warp is fitted on."""
    return min(_BRAIN_BOX_MM3 / FIT_VOXEL_MM**3, box_voxels(grid))


def channels(n_components: int | str) -> int:
    """About how many components there will be."""
    return n_components if isinstance(n_components, int) else 24


def worker_mb(study: Study, grid: Grid, n_components: int | str) -> int:
    """An estimate of one process's peak memory: while it reads runs, reduces them, or fits warps."""
    box = max(box_voxels(grid), *(box_voxels(run.header.grid) for run in study.runs))
    brain, maps = brain_voxels(grid), channels(n_components)
    series = min(brain * max(run.volumes for run in study.runs), IN_MEMORY_MB / 4e-6)
    volumes: Counter[tuple[str, str]] = Counter()
    for run in study.runs:
        volumes[run.subject, run.task] += run.volumes
    blocks = min(brain, _BRAIN_MM3 / _BLOCK_MM3) * max(volumes.values())
    reading = (6 * CHUNK_VOLUMES + 3 * maps) * box + 2.5 * series + 4 * blocks
    return round(_BASE_MB + 4e-6 * max(reading, 1000 * brain, 18 * maps * fit_voxels(grid)))


def warped_bytes(run: Run, grid: Grid) -> float:
    """The size of a warped run. Its source's size tells how much of the box holds anything."""
    header, values = run.header, box_voxels(grid) * run.header.volumes
    per_value = run.bold.stat().st_size / (box_voxels(header.grid) * header.volumes)
    return values * min(3.4, per_value * (1 if header.dtype.itemsize >= 4 else 3))


def outputs_mb(
    study: Study,
    grid: Grid,
    subjects: Collection[str],
    maps: float,
    n_components: int | str,
    warped_runs: bool,
) -> int:
    """An estimate of the outputs for ``subjects``, each with so many contrast ``maps``."""
    runs = [run for subject in subjects for run in study.analysed(subject)]
    tasks, count = len({(run.subject, run.task) for run in runs}), channels(n_components)
    box, brain = box_voxels(grid), brain_voxels(grid)
    outputs = sum(warped_bytes(run, grid) for run in runs) if warped_runs else 0
    outputs += 4 * min(brain, _BRAIN_MM3 / _BLOCK_MM3) * sum(run.volumes for run in runs)
    outputs += tasks * (7 * box + 10 * count * brain) + len(subjects) * (
        32 * box + (4 * count + 36 * maps) * brain
    )
    return round(outputs / 1e6)


def working_mb(grid: Grid, reduced: int, aligned: int, n_components: int | str) -> int:
    """An estimate of the working files of ``reduced`` subjects, while ``aligned`` ones make a template."""
    brain = brain_voxels(grid)
    kept = reduced * (2 * _STORED_COLUMNS * brain + 4 * box_voxels(grid))
    return round((kept + aligned * channels(n_components) * (10 * brain + 12 * fit_voxels(grid))) / 1e6)
