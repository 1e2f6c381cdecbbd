"""Arithmetic on a series (V, T), a block of voxels at a time: it stays in cache, and need not be in memory."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

_ROWS = 1024
_GRAM_ROWS = 2048  # each block adds a whole (T, T) matrix

Rows = slice | np.ndarray


class Series(Protocol):
    """An array (V, T), or anything else that gives rows for a slice or for indices."""

    @property
    def shape(self) -> tuple[int, ...]:
        """V and T."""

    def __getitem__(self, rows: Rows, /) -> np.ndarray: ...


class Mapped:
    """What ``function`` makes of like rows of the ``sources``. It is worked out whenever rows are asked for."""

    def __init__(self, function: Callable[..., np.ndarray], *sources: Series) -> None:
        self._function, self._sources = function, sources
        self.shape = (sources[0].shape[0], self[:1].shape[1])

    def __getitem__(self, rows: Rows) -> np.ndarray:
        return self._function(*(source[rows] for source in self._sources))


def columns(series: Series, chosen: Rows) -> Series:
    """``series[:, chosen]``."""
    return Mapped(lambda block: block[:, chosen], series)


def blocks(series: Series, size: int = _ROWS) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block of ``size`` rows, after its place."""
    for start in range(0, series.shape[0], size):
        rows = slice(start, min(start + size, series.shape[0]))
        yield rows, series[rows]


def times(series: Series, matrix: np.ndarray) -> np.ndarray:
    """``series @ matrix``, as float32."""
    matrix = np.ascontiguousarray(matrix, np.float32)
    out = np.empty((series.shape[0], matrix.shape[1]), np.float32)
    for rows, block in blocks(series):
        np.matmul(block, matrix, out=out[rows])
    return out


def products(series: Series, maps: np.ndarray) -> np.ndarray:
    """``series.T @ maps`` for ``maps`` (V, C), as float64."""
    total = np.zeros((series.shape[1], maps.shape[1]))
    for rows, block in blocks(series):
        total += block.T @ maps[rows]
    return total


def gram(series: Series) -> np.ndarray:
    """``series.T @ series``, as float64."""
    total = np.zeros((series.shape[1],) * 2)
    for _, block in blocks(series, _GRAM_ROWS):
        total += block.T @ block
    return total
