"""Locks between jobs, which the system frees when their holder dies.

Only ``flock`` promises that. The filelock package falls back to marker files, which outlive a killed job.
"""

import errno
import os
import shlex
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bids_fnorm.engine.progress import Wait
from bids_fnorm.errors import OutputError

_HELD = (errno.EAGAIN, errno.EACCES)
_ENOTSUPP = 524  # Cray's, which errno lacks
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP)
_JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID")
_PATIENCE_SECONDS = 1.0


class Busy(Exception):
    """Another job holds the lock, whose path is the message."""


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock at ``path``. While another job has it, ``wait`` and say for whom, or raise ``Busy``."""
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            stack.callback(os.close, file)  # which frees the lock
            waiting = Wait(_PATIENCE_SECONDS)
            while not _take(file, path):
                if not wait:
                    raise Busy(str(path))
                waiting.remind(lambda: f"another job to finish {path.stem} or be stopped: {_holder(path)}")
                time.sleep(min(0.05 + waiting.seconds / 50, 2))
        except OSError as error:
            raise OutputError(
                f"Cannot lock {path}: {error}. Choose an output folder with free space, that you can write to."
            ) from error
        _sign(file, _this_job())
        stack.callback(_sign, file, "")
        yield


def how_to_move(folder: Path) -> str:
    """The remedy for a ``folder`` of locks on a file system whose locks will not do."""
    quoted = shlex.quote(str(folder))
    return (
        "Choose another output folder, or keep only the locks elsewhere. For that, make a folder DIR that every "
        f"job sees and can lock in, as in your home, and while no job runs: rm -r {quoted} && ln -s DIR {quoted}"
    )


def _take(file: int, path: Path) -> bool:
    import fcntl  # Windows lacks it, and must get as far as being told so

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            return False
        if error.errno in _NO_LOCKS:
            raise OutputError(
                f"The file system of {path.parent} gives no locks ({error.strerror}), so jobs could spoil each "
                f"other's work. {how_to_move(path.parent)}"
            ) from error
        raise
    return True


def _this_job() -> str:
    job = next((f"job {os.environ[name]}, " for name in _JOB_VARIABLES if os.environ.get(name)), "")
    return f"{job}process {os.getpid()} on {socket.gethostname()}, at work since {time.strftime('%F %T')}"


def _sign(file: int, text: str) -> None:
    with suppress(OSError):  # the lock holds without it, on a full disk too
        os.ftruncate(file, 0)
        os.pwrite(file, text.encode("utf-8", "replace"), 0)


def _holder(path: Path) -> str:
    text = ""
    with suppress(OSError):
        text = "".join(filter(str.isprintable, path.read_text("utf-8", "replace")[:200]))
    return text or f"the one that has {path} open"
