"""Voxel grids. World coordinates are RAS millimetres throughout the package."""

from dataclasses import dataclass

import numpy as np

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True, eq=False)
class Grid:
    """A box of voxels: its ``shape`` (X, Y, Z) and its (4, 4) ``affine`` from indices to RAS mm."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def voxel_mm(self) -> np.ndarray:
        """Voxel size along each array axis, (3,)."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same voxels in the same order, to a micrometre."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, rtol=0, atol=1e-3)

    def world(self, indices: np.ndarray) -> np.ndarray:
        """RAS mm, (..., 3), of voxel ``indices`` (..., 3)."""
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    def voxels(self, points_mm: np.ndarray) -> np.ndarray:
        """Fractional voxel indices, (..., 3), of RAS ``points_mm`` (..., 3)."""
        return (points_mm - self.affine[:3, 3]) @ np.linalg.inv(self.affine[:3, :3]).T

    def __str__(self) -> str:
        sizes = "x".join(f"{size:.3g}" for size in self.voxel_mm)
        return f"{'x'.join(map(str, self.shape))} voxels of {sizes} mm"


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Put in-mask ``values`` (V,) or (N, V) into zeros of shape (X, Y, Z) or (X, Y, Z, N)."""
    volumes = np.zeros(mask.shape + values.shape[:-1], values.dtype)
    volumes[mask] = values.T
    return volumes


def voxel_indices(shape: tuple[int, ...]) -> np.ndarray:
    """Every voxel's own index, (X, Y, Z, 3) float32."""
    return np.stack(list(np.indices(shape, dtype=np.float32)), axis=-1)


def voxel_centres(grid: Grid) -> np.ndarray:
    """RAS mm of every voxel, (X, Y, Z, 3)."""
    return grid.world(voxel_indices(grid.shape))


def in_box(voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which voxel coordinates (..., 3) lie within a box of ``shape``."""
    inside = np.ones(voxels.shape[:-1], bool)
    for axis, size in enumerate(shape):
        inside &= (voxels[..., axis] >= -0.5) & (voxels[..., axis] < size - 0.5)
    return inside


def mask_rows(mask: np.ndarray) -> np.ndarray:
    """Each voxel's row (X, Y, Z) among in-mask values, or -1 outside ``mask``."""
    return np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
