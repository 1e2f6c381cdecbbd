"""A series that is written by volumes and read by voxels, or the reverse, in memory that does not grow with it."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.blockwise import Rows, Series, blocks
from bids_fnorm.errors import DiskError

CHUNK_VOLUMES = 16
IN_MEMORY_MB = 200.0

_ROW = np.dtype(f"V{4 * CHUNK_VOLUMES}")  # a voxel's part of a chunk, which numpy then copies in one piece


class Spill:
    """A float32 series of ``shape`` (V, T), kept as one chunk (V, CHUNK_VOLUMES) after another.

    Beyond ``limit_mb`` they are in a nameless file in ``folder``, which the system removes when the process ends,
    however it does. The values are the same wherever they are kept.
    """

    def __init__(self, shape: tuple[int, ...], folder: Path, limit_mb: float | None = None) -> None:
        self.shape, self._folder, self._filled = shape, folder, 0
        self._count, self._chunks = -(-shape[1] // CHUNK_VOLUMES), None
        if 4e-6 * shape[0] * shape[1] <= (IN_MEMORY_MB if limit_mb is None else limit_mb):
            self._chunks = np.empty((self._count, shape[0]), _ROW)
            return
        with self._on_disk():
            folder.mkdir(parents=True, exist_ok=True)
            self._file: Any = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it lives as long as this)
        weakref.finalize(self, self._file.raw.close)

    @classmethod
    def of(cls, series: Series, folder: Path) -> "Spill":
        """A copy of ``series``, so that it is worked out only once."""
        copy = cls(series.shape, folder)
        for rows, block in blocks(series):
            copy._write(0, rows.start, block)
        return copy

    def append(self, chunk: np.ndarray) -> None:
        """Take the next ``chunk`` (V, CHUNK_VOLUMES); only the last may be narrower."""
        if chunk.shape != (self.shape[0], min(CHUNK_VOLUMES, self.shape[1] - self._filled)):
            raise ValueError(
                f"a chunk of {chunk.shape} does not follow {self._filled} volumes of {self.shape}"
            )
        self._write(self._filled // CHUNK_VOLUMES, 0, chunk)
        self._filled += chunk.shape[1]

    def chunks(self) -> Iterator[np.ndarray]:
        """The series in chunks (V, CHUNK_VOLUMES)."""
        for number in range(self._count):
            yield self._read(range(number, number + 1), range(self.shape[0]))

    def __getitem__(self, rows: Rows) -> np.ndarray:
        if isinstance(rows, slice) and rows.step in (None, 1):
            return self._read(range(self._count), range(self.shape[0])[rows])
        if self._chunks is not None:
            return np.ascontiguousarray(self._chunks[:, rows].T).view(np.float32)[:, : self.shape[1]]
        return np.hstack([chunk[rows] for chunk in self.chunks()])

    def _write(self, first: int, row: int, values: np.ndarray) -> None:
        """Keep ``values`` (n, volumes) from the chunk ``first`` and this ``row`` on."""
        if spare := -values.shape[1] % CHUNK_VOLUMES:
            values = np.hstack([values, np.zeros((len(values), spare), np.float32)])
        pieces = np.ascontiguousarray(values, np.float32).view(_ROW).T
        if self._chunks is not None:
            self._chunks[first : first + len(pieces), row : row + len(values)] = pieces
            return
        with self._on_disk():
            for number, piece in enumerate(np.ascontiguousarray(pieces), first):
                self._file.seek(_ROW.itemsize * (number * self.shape[0] + row))
                self._file.write(piece.view(np.uint8))

    def _read(self, chunks: range, rows: range) -> np.ndarray:
        if self._chunks is not None:
            pieces = self._chunks[chunks.start : chunks.stop, rows.start : rows.stop]
        else:
            pieces = np.empty((len(chunks), len(rows)), _ROW)
            with self._on_disk():
                for number, piece in zip(chunks, pieces, strict=True):
                    self._file.seek(_ROW.itemsize * (number * self.shape[0] + rows.start))
                    if self._file.readinto(piece.view(np.uint8)) != piece.nbytes:
                        raise OSError("the file is cut short")
        values = np.ascontiguousarray(pieces.T).view(np.float32)
        return values[:, : self.shape[1] - chunks.start * CHUNK_VOLUMES]

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DiskError(
                f"Cannot keep {4e-6 * self.shape[0] * self.shape[1]:,.0f} MB of temporary data in {self._folder}: "
                f"{error.strerror or error}. Free some space or check the disk, then run again."
            ) from error
