"""A series that is written by volumes and read by voxels, or the reverse, in memory that does not grow with it."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from bids_fnorm.blockwise import Rows, Series, blocks
from bids_fnorm.errors import DiskError

CHUNK_VOLUMES = 16
IN_MEMORY_MB = 200.0

_WRITTEN_ROWS = 1024


class Spill:
    """A float32 series of ``shape`` (V, T). Beyond ``limit_mb`` it is in a nameless file in ``folder``.

    The system removes that file when the process ends, however it does. It holds one chunk (V, CHUNK_VOLUMES)
    after another. The values are the same wherever they are kept.
    """

    def __init__(self, shape: tuple[int, ...], folder: Path, limit_mb: float | None = None) -> None:
        self.shape, self._folder, self._filled = shape, folder, 0
        self._values: np.ndarray | None = None
        if 4e-6 * shape[0] * shape[1] <= (IN_MEMORY_MB if limit_mb is None else limit_mb):
            self._values = np.empty(shape, np.float32)
            return
        with self._on_disk():
            folder.mkdir(parents=True, exist_ok=True)
            self._file: IO[Any] = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it lives as long as this)
        weakref.finalize(self, self._file.raw.close)  # type: ignore[attr-defined]

    @classmethod
    def of(cls, series: Series, folder: Path) -> "Spill":
        """A copy of ``series``, so that it is worked out only once."""
        copy = cls(series.shape, folder)
        for rows, block in blocks(series, _WRITTEN_ROWS):
            if copy._values is not None:
                copy._values[rows] = block
                continue
            for start in range(0, series.shape[1], CHUNK_VOLUMES):
                copy._write(rows.start, start, block[:, start : start + CHUNK_VOLUMES])
        return copy

    def append(self, chunk: np.ndarray) -> None:
        """Take the next ``chunk`` (V, CHUNK_VOLUMES); only the last may be narrower."""
        start = self._filled
        if chunk.shape != (self.shape[0], self._width(start)):
            raise ValueError(
                f"a chunk of shape {chunk.shape} does not follow {start} volumes of {self.shape}"
            )
        self._filled += chunk.shape[1]
        if self._values is not None:
            self._values[:, start : self._filled] = chunk
        else:
            self._write(0, start, chunk)

    def chunks(self) -> Iterator[np.ndarray]:
        """The series in chunks (V, CHUNK_VOLUMES)."""
        for start in range(0, self.shape[1], CHUNK_VOLUMES):
            if self._values is not None:
                yield self._values[:, start : start + CHUNK_VOLUMES]
            else:
                with self._on_disk():
                    chunk = self._read(range(self.shape[0]), start)
                yield chunk

    def __getitem__(self, rows: Rows) -> np.ndarray:
        if self._values is not None:
            return self._values[rows]
        if not isinstance(rows, slice):
            return np.hstack([chunk[rows] for chunk in self.chunks()])
        span = range(self.shape[0])[rows]
        with self._on_disk():
            return np.hstack([self._read(span, start) for start in range(0, self.shape[1], CHUNK_VOLUMES)])

    def _width(self, start: int) -> int:
        return min(CHUNK_VOLUMES, self.shape[1] - start)

    def _seek(self, row: int, start: int) -> None:
        self._file.seek(4 * (start * self.shape[0] + row * self._width(start)))

    def _write(self, row: int, start: int, values: np.ndarray) -> None:
        with self._on_disk():
            self._seek(row, start)
            self._file.write(np.ascontiguousarray(values, np.float32).data)

    def _read(self, rows: range, start: int) -> np.ndarray:
        values = np.empty((len(rows), self._width(start)), np.float32)
        self._seek(rows.start, start)
        if rows.step != 1 or self._file.readinto(values) != values.nbytes:  # type: ignore[attr-defined]
            raise ValueError(f"the rows {rows} are not adjacent, or were never written")
        return values

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DiskError(
                f"Cannot keep {4e-6 * self.shape[0] * self.shape[1]:,.0f} MB of temporary data in {self._folder}: "
                f"{error.strerror or error}. Free some space or check the disk, then run again."
            ) from error
