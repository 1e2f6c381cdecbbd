"""Smooth velocity fields: a cosine basis, a prior on it, and the invertible warps that they generate."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.grid import Grid
from bids_fnorm.registration.interpolation import sample
from bids_fnorm.registration.warp import Warp, exponential, jacobian
from bids_fnorm.separable import along_axes
from bids_fnorm.smoothing import smooth

MIN_JACOBIAN, MAX_JACOBIAN = 0.25, 4.0

_SHORTEST_WAVE_MM = 16.0
_CELL_MM = 6.0
_UNIT_SPREAD_MM = 3.0
_SPECTRAL_DECAY = 4


@dataclass(frozen=True)
class Prior:
    """What is expected of a velocity field: a Matérn process.

    A ``weight`` of 1 expects 3 mm along each axis, and four times the weight half as much.
    ``length_mm`` is the distance over which neighbouring displacements stay alike.
    """

    weight: float = 1.0
    length_mm: float = 14.0

    def variances(self, frequencies: np.ndarray) -> np.ndarray:
        """Variance in mm² of the cosine at each of ``frequencies``, in radians a millimetre."""
        shape = (1 + (frequencies * self.length_mm) ** 2 / _SPECTRAL_DECAY) ** -_SPECTRAL_DECAY
        return (shape / shape.sum() * _UNIT_SPREAD_MM**2 / self.weight).astype(np.float32)


def cosines(size: int, count: int) -> np.ndarray:
    """The first ``count`` cosines (size, count) of an axis, each with a mean square of 1."""
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(count)) / size)
    waves[:, 0] = 1
    return waves.astype(np.float32)


def frequencies(grid: Grid) -> np.ndarray:
    """Radians a millimetre (X, Y, Z) of each three-dimensional cosine of ``grid``."""
    axes = [np.pi * np.arange(n) / (n * h) for n, h in zip(grid.shape, grid.voxel_mm, strict=True)]
    return np.sqrt(sum(axis**2 for axis in np.ix_(*axes))).astype(np.float32)


class Basis:
    """Velocities on ``grid`` as coefficients (3, I, J, K), in mm along its array axes.

    Such smooth fields need no fine voxels, so the fit handles them on coarser cells of about 6 mm.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        extent_mm = grid.voxel_mm * grid.shape - 1e-3
        cells = np.minimum(grid.shape, np.ceil(extent_mm / _CELL_MM).astype(int))
        counts = np.minimum(cells, (2 * extent_mm / _SHORTEST_WAVE_MM).astype(int) + 1)
        self.frequencies = frequencies(grid)[tuple(slice(count) for count in counts)]
        self._fine = [cosines(n, count) for n, count in zip(grid.shape, counts, strict=True)]
        self._coarse = [cosines(n, count) for n, count in zip(cells, counts, strict=True)]
        self._pooling = [overlaps(m, n) for m, n in zip(cells, grid.shape, strict=True)]
        self._voxels_a_cell = (grid.shape / cells).astype(np.float32)
        self._directions = (grid.affine[:3, :3] / grid.voxel_mm).astype(np.float32)

    def zeros(self) -> np.ndarray:
        """The coefficients of no movement."""
        return np.zeros((3, *self.frequencies.shape), np.float32)

    def velocity_mm(self, coefficients: np.ndarray) -> np.ndarray:
        """The field (X, Y, Z, 3) in RAS mm."""
        return np.moveaxis(_separable(coefficients, self._fine), 0, -1) @ self._directions.T

    def coefficients(self, velocity_mm: np.ndarray) -> np.ndarray:
        """The best fit to a field (X, Y, Z, 3) in RAS mm."""
        along = np.moveaxis(velocity_mm @ np.linalg.inv(self._directions).T, -1, 0)
        return _separable(along, [waves.T / np.float32(len(waves)) for waves in self._fine])

    def on_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """The field (3, cells...) in mm."""
        return _separable(coefficients, self._coarse)

    def from_cells(self, field: np.ndarray) -> np.ndarray:
        """The transpose of ``on_cells``."""
        return _separable(field, [waves.T for waves in self._coarse])

    def pooled(self, volumes: np.ndarray) -> np.ndarray:
        """Sums (N, cells...) of ``volumes`` (X, Y, Z, N) over each cell."""
        return np.ascontiguousarray(np.moveaxis(along_axes(volumes, self._pooling), -1, 0))

    def flow(self, coefficients: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """Where the velocity takes ``voxels`` (P, 3), in voxel coordinates."""
        cell_mm = self._voxels_a_cell * self.grid.voxel_mm.astype(np.float32)
        shift = exponential(np.moveaxis(self.on_cells(coefficients), 0, -1) / cell_mm, squarings=3)
        places = (voxels + 0.5) / self._voxels_a_cell - 0.5
        return voxels + sample(shift, places, "linear") * self._voxels_a_cell


def diffeomorphism(velocity_mm: np.ndarray, grid: Grid) -> tuple[Warp, Warp]:
    """The warp that a velocity (X, Y, Z, 3) in RAS mm generates, and its inverse.

    Wherever it would change volume more than fourfold, the velocity is smoothed until it does not.
    """
    velocity = Warp(grid, velocity_mm).in_voxels()
    reach_mm = max(12.0, 2 * float(grid.voxel_mm.max()))
    coverage = smooth(np.ones(grid.shape), reach_mm, grid.voxel_mm)[..., None]
    attempt = 0
    while True:
        shift = exponential(velocity)
        change = jacobian(shift)
        strained = (change < MIN_JACOBIAN) | (change > MAX_JACOBIAN)
        if not strained.any():
            break
        share = np.minimum(10 * smooth(strained, reach_mm, grid.voxel_mm), 1)[..., None]
        velocity += share * (smooth(velocity, reach_mm, grid.voxel_mm) / coverage - velocity)
        attempt += 1
        if attempt > 20:  # smoothing cannot mend a very large field
            velocity *= 0.9
    warp = Warp.from_voxels(grid, shift)
    return warp, warp.inverse(start=Warp.from_voxels(grid, exponential(-velocity)))


def _separable(fields: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """As ``along_axes``, for ``fields`` (3, X, Y, Z)."""
    x, y, z = matrices
    out = y @ (fields.reshape(-1, z.shape[1]) @ z.T).reshape(-1, y.shape[1], len(z))
    return (x @ out.reshape(3, x.shape[1], -1)).reshape(3, len(x), len(y), len(z))


def overlaps(cells: int, voxels: int) -> np.ndarray:
    """The share (cells, voxels) of each voxel that lies in each of equal cells."""
    edges, starts = np.linspace(0, voxels, cells + 1)[:, None], np.arange(voxels)
    return np.maximum(np.minimum(edges[1:], starts + 1) - np.maximum(edges[:-1], starts), 0).astype(
        np.float32
    )
