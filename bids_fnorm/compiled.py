"""Compilation of hot loops, cached on disk wherever there is somewhere to write."""

import hashlib
import inspect
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

# No "nnan" or "ninf": kernels must still be able to see missing values.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use. Works in a read-only install with no home folder."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # numba found nowhere to write
        if folder := _private_folder():
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
            compiled._cache = _Cache(function)
    return compiled


class _Cache(caching.FunctionCache):
    """Numba's cache, in which no fault costs more than compiling again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        origin = (self._impl.locator.get_source_stamp(), _sources(function.__module__), numba.__version__)
        self._cache_file: Any = _Entries(Path(self.cache_path, self._impl.filename_base), repr(origin))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _Entries:
    """A file for each key (argument types and processor), which begins with its own checksum.

    Numba numbers its files through an index. Two jobs that compile at once can take the same number, and from
    then on one's code is run on the other's types, or processor.
    """

    def __init__(self, stem: Path, origin: str) -> None:
        self._stem, self._origin = stem, origin

    def load(self, key: tuple) -> Any:
        checksum, _, content = self._path(key).read_bytes().partition(b"\n")
        return pickle.loads(content) if checksum == self._checksum(key, content) else None

    def save(self, key: tuple, data: Any) -> None:
        content = serialize.dumps(data)
        self._path(key).write_bytes(self._checksum(key, content) + b"\n" + content)

    def _path(self, key: tuple) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, key: tuple, content: bytes) -> bytes:
        return hashlib.sha256(f"{self._origin}{key!r}".encode() + content).hexdigest().encode()


def _sources(name: str) -> str:
    """A digest of a module and all that it uses of its package: a kernel holds the code of those that it calls."""
    names, digest = [name], hashlib.sha256()
    for each in names:  # which grows
        module = sys.modules[each]
        with suppress(OSError, TypeError):  # no file, as in a notebook
            digest.update(Path(inspect.getfile(module)).read_bytes())
        for value in list(vars(module).values()):
            home = value.__name__ if inspect.ismodule(value) else str(getattr(value, "__module__", ""))
            if home.startswith(f"{name.partition('.')[0]}.") and home in sys.modules and home not in names:
                names.append(home)
    return digest.hexdigest()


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
