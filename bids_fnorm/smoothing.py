"""Gaussian smoothing of whole volumes, and of series within a mask."""

from collections.abc import Sequence

import numpy as np

from bids_fnorm.compiled import kernel
from bids_fnorm.grid import FWHM_PER_SIGMA, mask_rows


def along_axes(volumes: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each spatial axis of ``volumes`` (X, Y, Z, ...) by its matrix (new size, old size)."""
    x, y, z = matrices
    rest = volumes.shape[3:]
    out = x @ volumes.reshape(x.shape[1], -1)
    out = y @ out.reshape(len(x), y.shape[1], -1)
    out = z @ out.reshape(len(x) * len(y), z.shape[1], -1) if rest else out.reshape(-1, z.shape[1]) @ z.T
    return out.reshape(len(x), len(y), len(z), *rest)


def smooth(volumes: np.ndarray, fwhm_mm: float, voxel_mm: np.ndarray) -> np.ndarray:
    """Smooth ``volumes`` (X, Y, Z, ...), taking zeros beyond the box. Returns float32."""
    volumes = np.asarray(volumes, np.float32)
    if fwhm_mm <= 0:
        return volumes
    sigmas = fwhm_mm / FWHM_PER_SIGMA / np.asarray(voxel_mm)
    return along_axes(volumes, [_gaussian(n, s) for n, s in zip(volumes.shape[:3], sigmas, strict=True)])


def smooth_within(values: np.ndarray, mask: np.ndarray, fwhm_mm: float, voxel_mm: np.ndarray) -> np.ndarray:
    """Smooth in-mask ``values`` (V, N) among themselves, so that nothing bleeds in at the edge."""
    if fwhm_mm <= 0:
        return np.array(values, np.float32)
    rows = mask_rows(mask)
    taps = [_taps(fwhm_mm / FWHM_PER_SIGMA / size) for size in voxel_mm]
    weights = smooth(mask, fwhm_mm, voxel_mm)[mask]
    return _smooth_rows(np.ascontiguousarray(values, np.float32), rows, weights, *taps)


@kernel
def _smooth_rows(
    values: np.ndarray, rows: np.ndarray, weights: np.ndarray, tx: np.ndarray, ty: np.ndarray, tz: np.ndarray
) -> np.ndarray:
    """One plane at a time, so that a long series is never spread over the whole box."""
    (nx, ny, nz), count = rows.shape, values.shape[1]
    out = np.zeros_like(values)
    plane, line = np.empty((ny, nz, count), np.float32), np.empty((nz, count), np.float32)
    used = np.empty((ny, nz), np.bool_)
    for x in range(nx):
        used[:] = False
        for y in range(ny):
            for z in range(nz):
                for other in range(max(x - len(tx) + 1, 0), min(x + len(tx), nx)):
                    if rows[other, y, z] >= 0:
                        if not used[y, z]:
                            plane[y, z, :] = 0
                            used[y, z] = True
                        row, weight = rows[other, y, z], tx[abs(other - x)]
                        for n in range(count):
                            plane[y, z, n] += weight * values[row, n]
        for y in range(ny):
            line[:] = 0
            for other in range(max(y - len(ty) + 1, 0), min(y + len(ty), ny)):
                weight = ty[abs(other - y)]
                for z in range(nz):
                    if used[other, z]:
                        for n in range(count):
                            line[z, n] += weight * plane[other, z, n]
            for z in range(nz):
                row = rows[x, y, z]
                if row >= 0:
                    for other in range(max(z - len(tz) + 1, 0), min(z + len(tz), nz)):
                        weight = tz[abs(other - z)] / weights[row]
                        for n in range(count):
                            out[row, n] += weight * line[other, n]
    return out


def _taps(sigma: float) -> np.ndarray:
    """A Gaussian's weights from its centre outwards, to four ``sigma`` (in voxels)."""
    taps = np.exp(-0.5 * (np.arange(int(4 * sigma + 0.5) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


def _gaussian(size: int, sigma: float) -> np.ndarray:
    offsets = np.abs(np.arange(size)[:, None] - np.arange(size))
    return np.append(_taps(sigma), np.zeros(size, np.float32))[offsets]
