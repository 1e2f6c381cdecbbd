"""Compiled interpolation. Volumes are C-ordered (X, Y, Z, N): each voxel's weights serve all N at once."""

import numpy as np

from bids_fnorm.compiled import kernel

_ONE = np.float32(1)
_SIXTH = np.float32(1 / 6)


@kernel
def _cubic_taps(position: float, size: int, stride: int, rows: np.ndarray, weights: np.ndarray) -> None:
    position = min(max(position, -0.5), size - 0.5)
    first = int(np.floor(position))
    t = np.float32(position - first)
    s = _ONE - t
    weights[0] = s * s * s * _SIXTH
    weights[1] = (4 - 6 * t * t + 3 * t * t * t) * _SIXTH
    weights[2] = (4 - 6 * s * s + 3 * s * s * s) * _SIXTH
    weights[3] = t * t * t * _SIXTH
    for tap in range(4):
        index = abs(first - 1 + tap)
        if index >= size:
            index = max(2 * size - 2 - index, 0)
        rows[tap] = index * stride


@kernel
def cubic(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values (P, N) of mirrored cubic B-splines at voxel coordinates ``points`` (P, 3)."""
    nx, ny, nz, count = coefficients.shape
    flat = coefficients.reshape(nx * ny * nz, count)
    out = np.zeros((len(points), count), np.float32)
    ix, iy, iz = np.empty(4, np.int64), np.empty(4, np.int64), np.empty(4, np.int64)
    wx, wy, wz = np.empty(4, np.float32), np.empty(4, np.float32), np.empty(4, np.float32)
    for p in range(len(points)):
        _cubic_taps(points[p, 0], nx, ny * nz, ix, wx)
        _cubic_taps(points[p, 1], ny, nz, iy, wy)
        _cubic_taps(points[p, 2], nz, 1, iz, wz)
        for i in range(4):
            for j in range(4):
                row, weight = ix[i] + iy[j], wx[i] * wy[j]
                a, b = np.uint64(row + iz[0]), np.uint64(row + iz[1])
                c, d = np.uint64(row + iz[2]), np.uint64(row + iz[3])
                wa, wb, wc, wd = weight * wz[0], weight * wz[1], weight * wz[2], weight * wz[3]
                for n in range(count):
                    out[p, n] += wa * flat[a, n] + wb * flat[b, n] + wc * flat[c, n] + wd * flat[d, n]
    return out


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
