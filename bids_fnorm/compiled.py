"""Compilation of hot loops, cached on disk wherever there is somewhere to write."""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No "nnan" or "ninf": kernels must still be able to see missing values.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use. Works in a read-only install with no home folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found nowhere to write
        folder = _private_folder()
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    return numba.njit(cache=True, **_OPTIONS)(function)


def _private_folder() -> Path | None:
    """A temporary folder that only this user can write: cached code is executed."""
    try:
        folder = Path(tempfile.gettempdir()) / f"bids-fnorm-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022
    return folder if private and os.access(folder, os.W_OK) else None
