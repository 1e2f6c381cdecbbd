"""How much memory and disk a study needs, and how many workers fit."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from bids_fnorm.dataset.study import Study
from bids_fnorm.grid import Grid
from bids_fnorm.settings import Settings

logger = logging.getLogger(__name__)

_BASE_MB = 350
_BRAIN_SHARE = 0.45  # of a tight box; less in a roomy one
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def worker_mb(study: Study, grid: Grid, settings: Settings) -> int:
    """An estimate of one worker's peak memory: its copies of the longest run, or of the maps while fitting."""
    voxels = max(_voxels(run.header.grid) for run in study.runs)
    voxels = max(voxels, _voxels(grid))
    components = settings.n_components if isinstance(settings.n_components, int) else 30
    run = 3.5 * _BRAIN_SHARE * max(run.header.volumes for run in study.runs) + 200
    return round(_BASE_MB + 4e-6 * voxels * max(run, 30 * components))


def disk_mb(study: Study, grid: Grid, subjects: list[str]) -> tuple[int, int]:
    """Estimates of the outputs for ``subjects``, and of the working files at their largest."""
    wanted = set(subjects)
    runs = [run for run in study.runs if run.subject in wanted and not run.is_rest]
    tasks = len({(run.subject, run.task) for run in runs})
    outputs = 0.85 * sum(run.header.volumes for run in runs) + 35 * tasks + 20 * len(wanted)
    return round(4e-6 * _voxels(grid) * outputs), round(4e-6 * _voxels(grid) * 170 * len(study.subjects))


def worker_count(settings: Settings, each_mb: int) -> int:
    """``--nprocs``, or the cores that this process may use; fewer if their memory would not fit."""
    from joblib import cpu_count

    wanted, limit_mb = settings.nprocs or cpu_count(), settings.mem_mb or _machine_mb()
    count = max(1, min(wanted, limit_mb // each_mb))
    if each_mb > limit_mb:
        logger.warning("One worker may need %d MB, and only %d MB are allowed.", each_mb, limit_mb)
    elif count < wanted:
        logger.info(
            "Using %d of %d workers: each needs about %d of the %d MB.", count, wanted, each_mb, limit_mb
        )
    return count


def _voxels(grid: Grid) -> int:
    return grid.shape[0] * grid.shape[1] * grid.shape[2]


def _machine_mb() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits) // 2**20
