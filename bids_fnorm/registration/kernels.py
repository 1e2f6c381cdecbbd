"""Compiled interpolation. Volumes are C-ordered (X, Y, Z, N): each voxel's weights serve all N at once."""

import math
from functools import cache

import numpy as np

from bids_fnorm import lanes
from bids_fnorm.compiled import kernel

_ONE, _TWO_THIRDS, _HALF, _SIXTH = map(np.float32, (1, 2 / 3, 1 / 2, 1 / 6))
_TILE = 128


def cubic(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values (P, N) of mirrored cubic B-splines at voxel coordinates ``points`` (P, 3)."""
    out = lanes.empty(len(points), coefficients.shape[3])
    _cubic(
        lanes.flat(coefficients), coefficients.shape, np.ascontiguousarray(points, np.float32), out.ravel()
    )
    return out


@kernel
def _cubic_taps(
    positions: np.ndarray, size: int, stride: int, offsets: np.ndarray, weights: np.ndarray
) -> None:
    """Fill the ``offsets`` and ``weights``, both (4, P), of the four coefficients around each of ``positions``."""
    last, firsts = np.float32(size - 0.5), np.empty(len(positions), np.float32)
    for p in range(len(positions)):
        position = positions[p] if positions[p] > -_HALF else -_HALF
        position = position if position < last else last
        firsts[p] = np.floor(position)
        t = position - firsts[p]
        s = _ONE - t
        weights[0, p], weights[3, p] = s * s * s * _SIXTH, t * t * t * _SIXTH
        weights[1, p] = _TWO_THIRDS - t * t * (_ONE - _HALF * t)
        weights[2, p] = _TWO_THIRDS - s * s * (_ONE - _HALF * s)
    for tap in range(4):
        for p in range(len(positions)):
            index = abs(int(firsts[p]) - 1 + tap)
            offsets[tap, p] = min(abs(min(index, 2 * size - 2 - index)), size - 1) * stride


@kernel
def _cubic(coefficients: np.ndarray, shape: tuple[int, ...], points: np.ndarray, out: np.ndarray) -> None:
    count = shape[3]
    strides = (shape[1] * shape[2] * count, shape[2] * count, count)
    offsets, weights = np.empty((3, 4, _TILE), np.int64), np.empty((3, 4, _TILE), np.float32)
    for first in range(0, len(points), _TILE):
        some = points[first : first + _TILE]
        for axis in range(3):
            _cubic_taps(some[:, axis].copy(), shape[axis], strides[axis], offsets[axis], weights[axis])
        for start in range(0, count, lanes.WIDTH):
            for p in range(len(some)):
                total = lanes.zeros()
                for i in range(4):
                    sheet = lanes.zeros()
                    for j in range(4):
                        row, line = start + offsets[0, i, p] + offsets[1, j, p], lanes.zeros()
                        for k in range(4):
                            values = lanes.load(coefficients, row + offsets[2, k, p])
                            line = lanes.plus(line, weights[2, k, p], values)
                        sheet = lanes.plus(sheet, weights[1, j, p], line)
                    total = lanes.plus(total, weights[0, i, p], sheet)
                lanes.store(out, (first + p) * count + start, total, count - start)


def prefiltered(volumes: np.ndarray) -> np.ndarray:
    """The coefficients of the mirrored cubic B-splines that pass through ``volumes`` (X, Y, Z, N)."""
    source, out = lanes.flat(volumes), lanes.empty(volumes.size + lanes.WIDTH)
    out[volumes.size :] = 0
    for axis in (2, 1, 0):
        lines, inner = math.prod(volumes.shape[:axis]), math.prod(volumes.shape[axis + 1 :])
        _solve_lines(source, out, lines, inner, *_elimination(volumes.shape[axis]))
        source = out
    return out[: volumes.size].reshape(volumes.shape)


@cache
def _elimination(size: int) -> np.ndarray:
    """The factors (3, size) that solve ``c[i - 1] + 4 c[i] + c[i + 1] = 6 v[i]``, with mirrored ends, in two sweeps."""
    factors, after = np.zeros((3, size), np.float32), 0.0
    for i in range(size):
        below, above = (0, 2) if i == 0 else (2, 0) if i == size - 1 else (1, 1)
        pivot = 4 - below * after if size > 1 else 6
        after = above / pivot
        factors[:, i] = 6 / pivot, -below / pivot, -after
    return factors


@kernel
def _solve_lines(
    source: np.ndarray,
    out: np.ndarray,
    lines: int,
    inner: int,
    own: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    """Along the middle axis of (lines, size, inner). ``out`` may be the ``source``."""
    size = len(own)
    swept = np.empty(size * lanes.WIDTH, np.float32)
    for line in range(lines):
        for start in range(0, inner, lanes.WIDTH):
            first, last = line * size * inner + start, lanes.zeros()
            for i in range(size):
                scaled = lanes.plus(lanes.zeros(), own[i], lanes.load(source, first + i * inner))
                last = lanes.plus(scaled, before[i], last)
                lanes.store(swept, i * lanes.WIDTH, last, lanes.WIDTH)
            last = lanes.zeros()
            for i in range(size - 1, -1, -1):
                last = lanes.plus(lanes.load(swept, i * lanes.WIDTH), after[i], last)
                lanes.store(out, first + i * inner, last, inner - start)


@kernel
def _linear_taps(position: float, size: int) -> tuple[np.uint64, np.uint64, np.float32]:
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return np.uint64(low), np.uint64(min(low + 1, size - 1)), np.float32(position - low)


@kernel
def linear(volumes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Trilinear values (P, N) at voxel coordinates ``points`` (P, 3); edges extend outwards."""
    nx, ny, nz, count = volumes.shape
    out = np.empty((len(points), count), np.float32)
    for p in range(len(points)):
        x0, x1, tx = _linear_taps(points[p, 0], nx)
        y0, y1, ty = _linear_taps(points[p, 1], ny)
        z0, z1, tz = _linear_taps(points[p, 2], nz)
        sx, sy, sz = _ONE - tx, _ONE - ty, _ONE - tz
        a, b, c, d = sx * sy, sx * ty, tx * sy, tx * ty
        for n in range(count):
            near = a * volumes[x0, y0, z0, n] + b * volumes[x0, y1, z0, n]
            near += c * volumes[x1, y0, z0, n] + d * volumes[x1, y1, z0, n]
            far = a * volumes[x0, y0, z1, n] + b * volumes[x0, y1, z1, n]
            far += c * volumes[x1, y0, z1, n] + d * volumes[x1, y1, z1, n]
            out[p, n] = sz * near + tz * far
    return out


@kernel
def reverse_axes(volumes: np.ndarray) -> np.ndarray:
    """A C-ordered copy of ``volumes.T``: from a file's time-first order to time-last, or back."""
    na, nb, nc, nd = volumes.shape
    out = np.empty((nd, nc, nb, na), volumes.dtype)
    for b in range(nb):
        for c in range(nc):
            for d in range(nd):
                for a in range(na):
                    out[d, c, b, a] = volumes[a, b, c, d]
    return out


def transposed(matrix: np.ndarray) -> np.ndarray:
    """A C-ordered float32 copy of ``matrix.T``; several times as fast as numpy's if one side is short."""
    out = lanes.empty(*matrix.shape[::-1])
    _transpose(np.ascontiguousarray(matrix, np.float32), out)
    return out


@kernel
def _transpose(matrix: np.ndarray, out: np.ndarray) -> None:
    rows, columns = matrix.shape
    for top in range(0, rows, _TILE):
        for left in range(0, columns, _TILE):
            for column in range(np.uint64(left), np.uint64(min(left + _TILE, columns))):
                for row in range(np.uint64(top), np.uint64(min(top + _TILE, rows))):
                    out[column, row] = matrix[row, column]
