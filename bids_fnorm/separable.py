"""Linear maps of volumes that act on one axis at a time."""

import math
from collections.abc import Sequence

import numpy as np

from bids_fnorm import lanes
from bids_fnorm.compiled import kernel

_FEWEST_LANES = 8  # with fewer values side by side, BLAS is quicker


def along_axes(volumes: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each spatial axis of ``volumes`` (X, Y, Z, ...) by its matrix (new size, old size)."""
    grows = len(matrices[0]) > len(volumes)
    for axis in (
        (2, 1, 0) if grows else (0, 1, 2)
    ):  # the last axis is the slowest: take it when the array is small
        volumes = along_axis(volumes, matrices[axis], axis)
    return volumes


def along_axis(volumes: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Multiply one ``axis`` of ``volumes`` by ``matrix`` (new size, old size)."""
    before, after = volumes.shape[:axis], volumes.shape[axis + 1 :]
    lines = volumes.reshape(math.prod(before), matrix.shape[1], math.prod(after))
    if not after:
        out = lines[..., 0] @ matrix.T
    elif after[-1] < _FEWEST_LANES or volumes.ndim < 4 or not volumes.dtype == matrix.dtype == np.float32:
        out = matrix @ lines
    else:
        out = lanes.empty(len(lines), len(matrix), lines.shape[2])
        source = np.require(lines, requirements=["C", "W"]).ravel()
        _multiply(*_in_fours(matrix), source, lines.shape, len(matrix), out.ravel())
    return out.reshape(*before, len(matrix), *after)


def _in_fours(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows in fours (F, old size, 4), and for each four (F,) the first column that is used and the end."""
    fours = np.zeros((-(-len(matrix) // 4), 4, matrix.shape[1]), np.float32)
    fours.reshape(-1, matrix.shape[1])[: len(matrix)] = matrix
    used = np.abs(fours).sum(axis=1) != 0
    return fours.swapaxes(1, 2).copy(), used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)


@kernel
def _multiply(
    fours: np.ndarray,
    firsts: np.ndarray,
    ends: np.ndarray,
    source: np.ndarray,
    shape: tuple[int, ...],
    new: int,
    out: np.ndarray,
) -> None:
    """Along the middle axis of ``shape``. Unlike BLAS, this skips a filter's zeros, and suits small matrices."""
    (lines, old, inner), span, width = shape, lanes.WIDE, len(lanes.WIDE)
    strip = np.zeros(old * width, np.float32)  # side by side, so that they stay in the cache
    for line in range(lines):
        for start in range(0, inner, width):
            for j in range(old):
                at = (line * old + j) * inner + start
                lanes.prefetch(source, at + 2 * width)
                if at + width <= len(source):
                    lanes.store(strip, j * width, lanes.load(source, at, span), width)
                else:
                    for k in range(len(source) - at):
                        strip[j * width + k] = source[at + k]
            for four in range(len(fours)):
                a = b = c = d = lanes.zeros(span)
                for j in range(np.uint64(firsts[four]), np.uint64(ends[four])):
                    values = lanes.load(strip, np.int64(j) * width, span)
                    a, b = lanes.plus(a, fours[four, j, 0], values), lanes.plus(b, fours[four, j, 1], values)
                    c, d = lanes.plus(c, fours[four, j, 2], values), lanes.plus(d, fours[four, j, 3], values)
                at, left = (line * new + 4 * four) * inner + start, new - 4 * four
                for row in range(4):
                    lanes.prefetch(out, at + row * inner + 2 * width)
                room = lanes.room(start, inner, len(out) - at - 3 * inner)
                lanes.store(out, at, a, room)
                if left > 1:
                    lanes.store(out, at + inner, b, room)
                if left > 2:
                    lanes.store(out, at + 2 * inner, c, room)
                if left > 3:
                    lanes.store(out, at + 3 * inner, d, room)
