"""Resampling of images through a warp and onto another grid, in one interpolation."""

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from scipy import ndimage

from bids_fnorm.grid import Grid, in_box, voxel_centres, voxel_indices
from bids_fnorm.registration.interpolation import nearest_rows, sample, time_last
from bids_fnorm.registration.warp import Warp
from bids_fnorm.separable import along_axes

_LOBES = 3
_LEAST_STRIDE = 1.05  # source voxels to a target voxel, below which nothing is filtered


def nearest_inside(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """For every voxel, the flat index of the nearest voxel of ``mask``; (X, Y, Z)."""
    nearest = np.arange(mask.size).reshape(mask.shape)
    if mask.all() or not mask.any():
        return nearest
    # Ties go by array order, so the search is made in RAS order whatever the file's.
    axes = io_orientation(grid.affine)
    in_ras, sizes = apply_orientation(nearest, axes).copy(), grid.voxel_mm[np.argsort(axes[:, 0])].round(3)
    found = ndimage.distance_transform_edt(~mask.ravel()[in_ras], sizes, False, True)
    nearest.ravel()[in_ras] = in_ras[tuple(found)]
    return nearest


def extended(values: np.ndarray, mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Volumes (X, Y, Z, N) from in-mask ``values`` (V, N), each edge value carried on outwards."""
    return values.take((np.cumsum(mask) - 1)[nearest_inside(mask, grid)], axis=0)


class Resampler:
    """Takes images on ``source`` to ``target`` through ``warp``; made once and used for a whole series.

    Source voxels outside ``valid`` (X, Y, Z), or not finite, hold no data. They borrow their nearest
    neighbour's value while interpolating, so that they do not spread, and come out as ``missing``.
    Points beyond the source's box come out as zero.

    With ``antialias``, detail that a coarser target cannot hold is first filtered out, or its noise would
    alias. The filter depends on the grids alone, so it is the same with a warp and without.
    """

    def __init__(
        self,
        source: Grid,
        target: Grid,
        warp: Warp | None = None,
        interpolation: str = "cubic",
        valid: np.ndarray | None = None,
        missing: float = 0.0,
        antialias: bool = False,
    ) -> None:
        self._source, self._interpolation, self._missing = source, interpolation, missing
        self._valid = np.ones(source.shape, bool) if valid is None else valid
        self._filters = _low_pass(source, target) if antialias else None
        if warp is None and source.shape == target.shape and np.array_equal(source.affine, target.affine):
            points = voxel_indices(source.shape)
        else:
            points_mm = voxel_centres(target)
            points = source.voxels(points_mm if warp is None else warp.map(points_mm))
        self._in_box = in_box(points, source.shape)
        self._points = points.astype(np.float32).reshape(-1, 3)
        self._nearest = nearest_rows(self._points, source.shape)
        if np.abs(points - points.round()).max() < 1e-4:  # voxel onto voxel: copy, do not round off
            self._interpolation = "nearest"
        self._known: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def mask(self, mask: np.ndarray) -> np.ndarray:
        """Where a source ``mask`` (X, Y, Z) lands on the target."""
        return mask.take(self._nearest).reshape(self._in_box.shape) & self._in_box

    def __call__(self, volumes: np.ndarray, is_finite: bool = False) -> np.ndarray:
        """Resample ``volumes`` (X, Y, Z, N). Nearest-neighbour interpolation keeps their type."""
        present = self._valid
        if not (is_finite or np.isfinite(volumes).all()):
            present = present & np.isfinite(volumes).all(axis=3)
        out, uncovered = self.at(volumes, slice(None), present), self._gaps(present)[1]
        out[uncovered] = 0
        if self._missing and not present.all():
            out[uncovered[self._in_box.take(uncovered)]] = self._missing
        return out.reshape(*self._in_box.shape, -1)

    def at(
        self, volumes: np.ndarray, rows: np.ndarray | slice, present: np.ndarray | None = None
    ) -> np.ndarray:
        """Values (P, N) at the target's flat indices ``rows``; ``volumes`` must be finite where valid."""
        present = self._valid if present is None else present
        if volumes.dtype == np.float32 or self._mixes:
            volumes = time_last(volumes)
        if self._mixes and present.any() and not present.all():
            volumes = volumes.reshape(present.size, -1).take(self._gaps(present)[0], axis=0)
        if self._filters:
            volumes = along_axes(volumes, self._filters)
        if self._interpolation == "nearest":
            return volumes.reshape(present.size, -1).take(self._nearest[rows], axis=0)
        return sample(volumes, self._points[rows], self._interpolation)

    @property
    def _mixes(self) -> bool:
        return self._interpolation != "nearest" or self._filters is not None

    def _gaps(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each source voxel's donor, if any is needed, and the flat indices of the target voxels without data."""
        if self._known is None or not np.array_equal(self._known[0], present):
            donors = nearest_inside(present, self._source) if self._mixes else np.empty(0, int)
            self._known = (present, donors, np.flatnonzero(~self.mask(present)))
        return self._known[1:]


def _low_pass(source: Grid, target: Grid) -> list[np.ndarray] | None:
    """For each axis of ``source``, a Lanczos filter (n, n) that stops at the target's Nyquist frequency."""
    # An oblique target holds finer detail along these axes than along its own, and all of that is kept.
    strides = 1 / np.abs(np.linalg.solve(target.affine[:3, :3], source.affine[:3, :3])).sum(axis=0)
    if strides.max() < _LEAST_STRIDE:
        return None
    filters = []
    for size, stride in zip(source.shape, strides, strict=True):
        offsets = (np.arange(size)[:, None] - np.arange(size)) / (stride if stride >= _LEAST_STRIDE else 1)
        weights = np.sinc(offsets) * np.sinc(offsets / _LOBES) * (np.abs(offsets) < _LOBES)
        filters.append((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))
    return filters


def resample(
    volumes: np.ndarray,
    source: Grid,
    target: Grid,
    warp: Warp | None = None,
    interpolation: str = "cubic",
) -> np.ndarray:
    """Take ``volumes`` (X, Y, Z, [N]) from ``source`` to ``target``, through ``warp`` if one is given."""
    resampler = Resampler(source, target, warp, interpolation, missing=np.nan)
    return resampler(volumes) if volumes.ndim == 4 else resampler(volumes[..., None])[..., 0]
