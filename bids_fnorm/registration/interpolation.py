"""Values of volumes between their voxels."""

from functools import cache

import numpy as np
from scipy import ndimage

from bids_fnorm.registration import kernels
from bids_fnorm.separable import along_axis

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
    return kernels.prefiltered(time_last(volumes))


def spline_gradients(volumes: np.ndarray, voxel_mm: np.ndarray) -> list[np.ndarray]:
    """The cubic spline's slope a millimetre along each array axis, each shaped as ``volumes`` (X, Y, Z, N)."""
    slopes = []
    for axis, size in enumerate(volumes.shape[:3]):
        difference = np.gradient(np.eye(size), axis=0) if size > 1 else np.zeros((1, 1))
        matrix = (difference @ prefilter(size) / voxel_mm[axis]).astype(np.float32)
        slopes.append(along_axis(volumes, matrix, axis))
    return slopes


def sample(volumes: np.ndarray, voxel_coords: np.ndarray, interpolation: str = "cubic") -> np.ndarray:
    """Values (..., [N]) of ``volumes`` (X, Y, Z, [N]) at ``voxel_coords`` (..., 3); edges extend outwards."""
    if interpolation not in INTERPOLATIONS:
        raise ValueError(f"interpolation must be one of {', '.join(INTERPOLATIONS)}; got {interpolation!r}")
    points = np.ascontiguousarray(voxel_coords, np.float32).reshape(-1, 3)
    stack = volumes if volumes.ndim == 4 else volumes[..., None]
    if interpolation == "nearest":
        values = stack.reshape(-1, stack.shape[3]).take(nearest_rows(points, stack.shape[:3]), axis=0)
    elif interpolation == "linear":
        values = kernels.linear(time_last(stack), points)
    else:
        values = kernels.cubic(spline_coefficients(stack), points)
    return values.reshape(voxel_coords.shape[:-1] + volumes.shape[3:])


def nearest_rows(voxel_coords: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The flat index (...) of the voxel nearest to each of ``voxel_coords`` (..., 3) in a box of ``shape``."""
    nearest = np.floor(np.moveaxis(voxel_coords, -1, 0) + 0.5).astype(np.intp)
    return np.ravel_multi_index(tuple(nearest), shape, mode="clip")


@cache
def prefilter(size: int) -> np.ndarray:
    """The matrix (size, size) from an axis's values to its ``spline_coefficients``."""
    matrix = ndimage.spline_filter1d(np.eye(size), 3, axis=0, mode="mirror")
    matrix[np.abs(matrix) < 1e-9] = 0  # subnormal products are very slow
    return matrix.astype(np.float32)
