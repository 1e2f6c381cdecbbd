"""Compiled interpolation. Volumes are C-ordered (X, Y, Z, N): each voxel's weights serve all N at once."""

import math
from functools import cache

import numpy as np

from bids_fnorm import lanes
from bids_fnorm.compiled import kernel

_ONE, _TWO_THIRDS, _HALF, _SIXTH = map(np.float32, (1, 2 / 3, 1 / 2, 1 / 6))
_TILE = 128
_LINEAR, _CUBIC = (
    (0, 1),
    (0, 1, 2, 3),
)  # as tuples their lengths are known when compiling, so sums are unrolled


def cubic(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values (P, N) of mirrored cubic B-splines at voxel coordinates ``points`` (P, 3)."""
    return _interpolated(coefficients, points, _CUBIC)


def linear(volumes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Trilinear values (P, N) at voxel coordinates ``points`` (P, 3); edges extend outwards."""
    return _interpolated(volumes, points, _LINEAR)


def _interpolated(volumes: np.ndarray, points: np.ndarray, taps: tuple[int, ...]) -> np.ndarray:
    shape, span = volumes.shape, lanes.span_for(volumes.shape[3])
    out, points = lanes.empty(len(points), shape[3]), np.ascontiguousarray(points, np.float32)
    offsets = [_padded(shape[axis], taps) * math.prod(shape[axis + 1 :]) for axis in range(3)]
    _interpolate(lanes.flat(volumes, span), shape, *offsets, points, taps, span, out.ravel())
    return out


@cache
def _padded(size: int, taps: tuple[int, ...]) -> np.ndarray:
    """The indices (size + 4,) that stand for -2 to ``size + 1``."""
    return np.pad(np.arange(size), 2, "reflect" if taps == _CUBIC else "edge")


@kernel
def _linear_taps(positions: np.ndarray, size: int, firsts: np.ndarray, weights: np.ndarray) -> None:
    """Fill the ``weights`` (taps, P) of the values around ``positions``, and their ``firsts`` in ``_padded``."""
    last = np.float32(size - 1)
    for p in range(len(positions)):
        position = positions[p] if positions[p] > 0 else np.float32(0)
        position = position if position < last else last
        below = np.floor(position)
        firsts[p] = np.int32(below) + 2
        t = position - below
        weights[0, p], weights[1, p] = _ONE - t, t


@kernel
def _cubic_taps(positions: np.ndarray, size: int, firsts: np.ndarray, weights: np.ndarray) -> None:
    """As ``_linear_taps``."""
    last = np.float32(size - 0.5)
    for p in range(len(positions)):
        position = positions[p] if positions[p] > -_HALF else -_HALF
        position = position if position < last else last
        below = np.floor(position)
        firsts[p] = np.int32(below) + 1
        t = position - below
        s = _ONE - t
        weights[0, p], weights[3, p] = s * s * s * _SIXTH, t * t * t * _SIXTH
        weights[1, p] = _TWO_THIRDS - t * t * (_ONE - _HALF * t)
        weights[2, p] = _TWO_THIRDS - s * s * (_ONE - _HALF * s)


@kernel
def _interpolate(
    volumes: np.ndarray,
    shape: tuple[int, ...],
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    points: np.ndarray,
    taps: tuple[int, ...],
    span: lanes.Span,
    out: np.ndarray,
) -> None:
    count = shape[3]
    firsts, weights = np.empty((3, _TILE), np.uint32), np.empty((3, 4, _TILE), np.float32)
    for first in range(0, len(points), _TILE):
        some = points[first : first + _TILE]
        for axis in range(3):
            along = (some[:, axis].copy(), shape[axis], firsts[axis], weights[axis])
            if len(taps) == len(_CUBIC):
                _cubic_taps(*along)
            else:
                _linear_taps(*along)
        for p in range(len(some)):
            x, y, z = firsts[0, p], firsts[1, p], firsts[2, p]
            for start in range(0, count, len(span)):
                total = lanes.zeros(span)
                for i in range(len(taps)):
                    sheet = lanes.zeros(span)
                    for j in range(len(taps)):
                        row, line = start + xs[x + i] + ys[y + j], lanes.zeros(span)
                        for k in range(len(taps)):
                            values = lanes.load(volumes, row + zs[z + k], span)
                            line = lanes.plus(line, weights[2, k, p], values)
                        sheet = lanes.plus(sheet, weights[1, j, p], line)
                    total = lanes.plus(total, weights[0, i, p], sheet)
                at = (first + p) * count + start
                lanes.store(out, at, total, lanes.room(start, count, len(out) - at))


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
    size, span = len(own), lanes.USUAL
    swept = np.empty(size * lanes.WIDTH, np.float32)
    for line in range(lines):
        for start in range(0, inner, lanes.WIDTH):
            first, last = line * size * inner + start, lanes.zeros(span)
            for i in range(size):
                lanes.prefetch(source, first + i * inner + 2 * lanes.WIDTH)
                scaled = lanes.plus(lanes.zeros(span), own[i], lanes.load(source, first + i * inner, span))
                last = lanes.plus(scaled, before[i], last)
                lanes.store(swept, i * lanes.WIDTH, last, lanes.WIDTH)
            last = lanes.zeros(span)
            for i in range(size - 1, -1, -1):
                last = lanes.plus(lanes.load(swept, i * lanes.WIDTH, span), after[i], last)
                lanes.store(out, first + i * inner, last, inner - start)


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
