"""What this machine allows: whether its system will do, how many workers fit, and how far its locks reach."""

import logging
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bids_fnorm.errors import UsageError

logger = logging.getLogger(__name__)

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")  # the last is version 1's
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}  # Lustre's, then NFS's


def refuse_windows() -> None:
    """Locks, signals and workers all need Linux or macOS."""
    if sys.platform == "win32":
        raise UsageError(
            "bids-fnorm does not run on Windows itself. Install it in WSL (`wsl --install`), or use the "
            "container; docs/clusters.md has both."
        )


def worker_count(each_mb: int, nprocs: int | None, mem_mb: int | None) -> int:
    """``nprocs``, or the cores that this process may use; fewer if their memory would not fit."""
    wanted, limit_mb = nprocs or _cores(), mem_mb or _memory_mb()
    count = max(1, min(wanted, limit_mb // each_mb))
    if each_mb > limit_mb:
        logger.warning("One worker may need %d MB, and only %d MB are allowed.", each_mb, limit_mb)
    elif count < wanted:
        logger.info(
            "Using %d of %d workers: each needs about %d of the %d MB.", count, wanted, each_mb, limit_mb
        )
    return count


def local_locks(folder: Path) -> str | None:
    """The mount option, if any, by which locks in ``folder`` hold only among this machine's processes."""
    folder, options = folder.resolve(), {}
    for line in _lines(_PROCESS / "mounts"):
        _, place, _, listed, *_ = line.split(" ")
        point = re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), place)
        if folder.is_relative_to(point):
            options[point] = listed.split(",")
    return min(_LOCAL_LOCKS.intersection(options[max(options, key=len)]), default=None) if options else None


def _memory_mb() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for group in _cgroups("memory"):
        for name in _MEMORY_LIMITS:
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((group / name).read_text()))
    return min(limits) // 2**20


def _cores() -> int:
    from joblib import cpu_count  # knows the affinity, but only the root group's quota

    limits = [cpu_count()]
    for group in _cgroups("cpu"):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's control group and all above it: a scheduler limits the job, and runs it further down."""
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = _CGROUPS / controller if controllers else _CGROUPS  # version 1 has a tree for each
            own = Path(name.lstrip("/"))
            yield from (top / group for group in (own, *own.parents))


def _lines(path: Path) -> list[str]:
    try:
        return [line for line in os.fsdecode(path.read_bytes()).split("\n") if line]
    except OSError:  # not Linux
        return []
