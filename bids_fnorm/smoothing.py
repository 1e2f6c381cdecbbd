"""Gaussian smoothing, as one small matrix product along each axis."""

from collections.abc import Sequence

import numpy as np

from bids_fnorm.grid import FWHM_PER_SIGMA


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
    inside = mask[tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(mask))]
    weights = smooth(inside, fwhm_mm, voxel_mm)[inside][:, None]
    rows = np.flatnonzero(inside)
    out = np.empty(values.shape, np.float32)
    for start in range(0, values.shape[1], 32):  # small blocks stay in cache and bound memory
        block = values[:, start : start + 32]
        box = np.zeros((inside.size, block.shape[1]), np.float32)
        box[rows] = block
        box = smooth(box.reshape(*inside.shape, -1), fwhm_mm, voxel_mm).reshape(inside.size, -1)
        np.divide(box.take(rows, axis=0), weights, out=out[:, start : start + 32])
    return out


def _gaussian(size: int, sigma: float) -> np.ndarray:
    radius = int(4 * sigma + 0.5)
    offsets = np.abs(np.arange(size)[:, None] - np.arange(size))
    total = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2).sum()
    return (np.exp(-0.5 * (offsets / sigma) ** 2) * (offsets <= radius) / total).astype(np.float32)
