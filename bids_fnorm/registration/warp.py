"""The one warp convention: a pull field in RAS millimetres, ``warped(x) = image(x + displacement(x))``."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.grid import Grid, voxel_indices
from bids_fnorm.registration import kernels
from bids_fnorm.registration.interpolation import sample, spline_coefficients


@dataclass(frozen=True, eq=False)
class Warp:
    """``displacement_mm`` (X, Y, Z, 3) on ``grid``, linear between voxels as in ITK."""

    grid: Grid
    displacement_mm: np.ndarray

    @classmethod
    def identity(cls, grid: Grid) -> "Warp":
        """The warp that moves nothing."""
        return cls(grid, np.zeros((*grid.shape, 3), np.float32))

    @classmethod
    def from_voxels(cls, grid: Grid, shift: np.ndarray) -> "Warp":
        """From a ``shift`` (X, Y, Z, 3) in voxels along the array axes."""
        return cls(grid, _transformed(shift, grid.affine[:3, :3]))

    def in_voxels(self) -> np.ndarray:
        """The displacement (X, Y, Z, 3) in voxels along the array axes."""
        return _transformed(self.displacement_mm, np.linalg.inv(self.grid.affine[:3, :3]))

    def map(self, points_mm: np.ndarray) -> np.ndarray:
        """Where ``points_mm`` (..., 3) take their values from; the field extends past its box."""
        return points_mm + sample(self.displacement_mm, self.grid.voxels(points_mm), "linear")

    def rms_mm(self, mask: np.ndarray) -> float:
        """Root mean square length of the displacement within ``mask`` (X, Y, Z)."""
        return float(np.sqrt(np.square(self.displacement_mm[mask], dtype=float).sum(axis=1).mean()))

    def jacobian(self) -> np.ndarray:
        """Determinant (X, Y, Z): source volume for each unit of warped volume; zero or less is a fold."""
        return jacobian(self.in_voxels())

    def inverse(self, start: "Warp | None" = None) -> "Warp":
        """The warp that undoes this one, refined from ``start`` if given. This one must not fold."""
        shift, voxels = self.in_voxels(), voxel_indices(self.grid.shape)
        back = (-shift if start is None else start.in_voxels()).reshape(-1, 3)
        splines = spline_coefficients(shift)  # linear steps in so smooth a field would show on coarse grids
        voxels, active = voxels.reshape(-1, 3), np.arange(len(back))
        for _ in range(200):
            tried = back.take(active, axis=0)
            error = tried + kernels.cubic(splines, voxels.take(active, axis=0) + tried)
            # Half steps converge where the warp stretches up to fourfold; whole steps only to twofold.
            back[active] = tried - 0.5 * error
            active = active[np.einsum("pa,pa->p", error, error) > 2e-3**2]
            if not active.size:
                break
        # Exact at this grid's voxels, it would leave all the error of interpolation to the opposite round trip.
        there = voxels + shift.reshape(-1, 3)
        error = shift.reshape(-1, 3) + sample(back.reshape(shift.shape), there)
        error[((there < 0) | (there > np.array(self.grid.shape) - 1)).any(axis=1)] = 0
        back -= 0.5 * sample(error.reshape(shift.shape), voxels + back)
        return Warp.from_voxels(self.grid, back.reshape(shift.shape))


def jacobian(shift: np.ndarray) -> np.ndarray:
    """Jacobian determinant (X, Y, Z) of a ``shift`` (X, Y, Z, 3) in voxels."""
    parts = np.ascontiguousarray(np.moveaxis(shift, -1, 0))
    x, y, z = slopes = [
        np.gradient(parts, axis=axis) if parts.shape[axis] > 1 else np.zeros_like(parts) for axis in (1, 2, 3)
    ]
    for axis, slope in enumerate(slopes):
        slope[axis] += 1
    return (
        x[0] * (y[1] * z[2] - y[2] * z[1])
        + x[1] * (y[2] * z[0] - y[0] * z[2])
        + x[2] * (y[0] * z[1] - y[1] * z[0])
    )


def exponential(velocity: np.ndarray, squarings: int = 4) -> np.ndarray:
    """The shift (X, Y, Z, 3) reached by flowing along a stationary ``velocity``; both in voxels."""
    voxels = voxel_indices(velocity.shape[:3])
    shift = np.ascontiguousarray(velocity / 2**squarings, np.float32)
    for _ in range(squarings):
        shift += kernels.linear(shift, (voxels + shift).reshape(-1, 3)).reshape(shift.shape)
    return shift


def _transformed(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    flat = np.asarray(vectors, np.float32).reshape(-1, 3)
    return (flat @ matrix.T.astype(np.float32)).reshape(vectors.shape)
