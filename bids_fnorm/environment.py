"""What the libraries need of the process's environment before they load."""

import ctypes
import os
import platform
import sys
import tempfile
from pathlib import Path

# One thread everywhere: workers do not fight over cores, and results do not depend on --nprocs.
# The last is for Apple's Accelerate, which threadpoolctl cannot limit once it has loaded.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def keep_freed_memory() -> None:
    """Have glibc reuse what large arrays free. Clearing fresh pages for each would take a seventh of the time."""
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(-4, 0)  # M_MMAP_MAX
        set_option(-1, 2**28)  # M_TRIM_THRESHOLD


def allow_no_home() -> None:
    """Let pybids and matplotlib load for a user with no home folder, as is common in containers."""
    if os.path.expanduser("~") == "~":  # noqa: PTH111 (a user unknown to the system)
        os.environ["HOME"] = "/nonexistent"
    if "MPLCONFIGDIR" not in os.environ and not os.access(Path.home(), os.W_OK):
        os.environ["MPLCONFIGDIR"] = str(Path(tempfile.gettempdir()) / f"bids-fnorm-fonts-{os.getuid()}")
