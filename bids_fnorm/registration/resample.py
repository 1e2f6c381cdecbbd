"""Resampling of images through a warp and onto another grid, in one interpolation."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from scipy import ndimage

from bids_fnorm.grid import Grid, in_box, voxel_centres
from bids_fnorm.registration import kernels
from bids_fnorm.smoothing import along_axes

if TYPE_CHECKING:
    from bids_fnorm.registration.warp import Warp

INTERPOLATIONS = ("cubic", "linear", "nearest")


def time_last(volumes: np.ndarray) -> np.ndarray:
    """``volumes`` (X, Y, Z, N) as C-ordered float32."""
    volumes = np.asarray(volumes, np.float32)
    if volumes.flags.f_contiguous and not volumes.flags.c_contiguous:
        return kernels.reverse_axes(volumes.T)
    return np.ascontiguousarray(volumes)


def time_first(volumes: np.ndarray) -> np.ndarray:
    """``volumes`` (X, Y, Z, N) in the Fortran order of a NIfTI file."""
    return volumes if volumes.flags.f_contiguous else kernels.reverse_axes(np.ascontiguousarray(volumes)).T


def spline_coefficients(volumes: np.ndarray) -> np.ndarray:
    """Cubic B-spline coefficients that pass through ``volumes`` (X, Y, Z, N)."""
    return along_axes(time_last(volumes), [_prefilter(size) for size in volumes.shape[:3]])


def spline_gradients(volumes: np.ndarray, voxel_mm: np.ndarray) -> list[np.ndarray]:
    """The cubic spline's slope a millimetre along each array axis, each shaped as ``volumes`` (X, Y, Z, N)."""
    slopes = []
    for axis, size in enumerate(volumes.shape[:3]):
        difference = np.gradient(np.eye(size), axis=0) if size > 1 else np.zeros((1, 1))
        matrix = (difference @ _prefilter(size) / voxel_mm[axis]).astype(np.float32)
        lines = volumes.reshape(int(np.prod(volumes.shape[:axis])), size, -1)
        slopes.append((matrix @ lines).reshape(volumes.shape))
    return slopes


def sample(volumes: np.ndarray, voxel_coords: np.ndarray, interpolation: str = "cubic") -> np.ndarray:
    """Values (..., [N]) of ``volumes`` (X, Y, Z, [N]) at ``voxel_coords`` (..., 3); edges extend outwards."""
    if interpolation not in INTERPOLATIONS:
        raise ValueError(f"interpolation must be one of {', '.join(INTERPOLATIONS)}; got {interpolation!r}")
    points = np.ascontiguousarray(voxel_coords, np.float32).reshape(-1, 3)
    stack = volumes if volumes.ndim == 4 else volumes[..., None]
    if interpolation == "nearest":
        nearest = np.clip(np.floor(points + 0.5).astype(int), 0, np.array(stack.shape[:3]) - 1)
        rows = np.ravel_multi_index(tuple(nearest.T), stack.shape[:3])
        values = stack.reshape(-1, stack.shape[3]).take(rows, axis=0)
    elif interpolation == "linear":
        values = kernels.linear(time_last(stack), points)
    else:
        values = kernels.cubic(spline_coefficients(stack), points)
    return values.reshape(voxel_coords.shape[:-1] + volumes.shape[3:])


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
    """

    def __init__(
        self,
        source: Grid,
        target: Grid,
        warp: "Warp | None" = None,
        interpolation: str = "cubic",
        valid: np.ndarray | None = None,
        missing: float = 0.0,
    ) -> None:
        self._source, self._interpolation, self._missing = source, interpolation, missing
        self._valid = np.ones(source.shape, bool) if valid is None else valid
        points_mm = voxel_centres(target)
        if warp is not None:
            points_mm = warp.map(points_mm)
        points = source.voxels(points_mm)
        self._in_box = in_box(points, source.shape)
        self._points = points.astype(np.float32)
        if np.abs(points - points.round()).max() < 1e-4:  # voxel onto voxel: copy, do not round off
            self._interpolation = "nearest"
        self._known: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def mask(self, mask: np.ndarray) -> np.ndarray:
        """Where a source ``mask`` (X, Y, Z) lands on the target."""
        return sample(mask, self._points, "nearest") & self._in_box

    def __call__(self, volumes: np.ndarray) -> np.ndarray:
        """Resample ``volumes`` (X, Y, Z, N). Nearest-neighbour interpolation keeps their type."""
        present = self._valid
        if not np.isfinite(volumes).all():
            present = present & np.isfinite(volumes).all(axis=3)
        covered = self._gaps(present)[1]
        if covered.all():
            return self.at(volumes, slice(None), present).reshape(*covered.shape, -1)
        values = self.at(volumes, np.flatnonzero(covered), present)
        out = np.zeros((*covered.shape, values.shape[1]), values.dtype)
        if self._missing and not present.all():
            out[self._in_box] = self._missing
        out[covered] = values
        return out

    def at(
        self, volumes: np.ndarray, rows: np.ndarray | slice, present: np.ndarray | None = None
    ) -> np.ndarray:
        """Values (P, N) at the target's flat indices ``rows``; ``volumes`` must be finite where valid."""
        present = self._valid if present is None else present
        if volumes.dtype == np.float32 or self._interpolation != "nearest":
            volumes = time_last(volumes)
        if self._interpolation != "nearest" and present.any() and not present.all():
            volumes = volumes.reshape(present.size, -1).take(self._gaps(present)[0], axis=0)
        return sample(volumes, self._points.reshape(-1, 3)[rows], self._interpolation)

    def _gaps(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each source voxel's donor, and the target voxels that have data."""
        if self._known is None or not np.array_equal(self._known[0], present):
            self._known = (present, nearest_inside(present, self._source), self.mask(present))
        return self._known[1:]


def resample(
    volumes: np.ndarray,
    source: Grid,
    target: Grid,
    warp: "Warp | None" = None,
    interpolation: str = "cubic",
) -> np.ndarray:
    """Take ``volumes`` (X, Y, Z, [N]) from ``source`` to ``target``, through ``warp`` if one is given."""
    resampler = Resampler(source, target, warp, interpolation, missing=np.nan)
    return resampler(volumes) if volumes.ndim == 4 else resampler(volumes[..., None])[..., 0]


@cache
def _prefilter(size: int) -> np.ndarray:
    matrix = ndimage.spline_filter1d(np.eye(size), 3, axis=0, mode="mirror")
    matrix[np.abs(matrix) < 1e-9] = 0  # subnormal products are very slow
    return matrix.astype(np.float32)
