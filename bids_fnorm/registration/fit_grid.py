"""The grid that warps are fitted on: for fine data, the brain's box in voxels of about 3 mm.

A warp has no wave shorter than 16 mm, so finer voxels would only cost time. Images pass between the grids
through their cosines, which neither blurs what the coarser can hold nor aliases what it cannot.
"""

import numpy as np
from nibabel.affines import from_matvec

from bids_fnorm.grid import Grid
from bids_fnorm.registration.noise import faded
from bids_fnorm.registration.velocity import cosines, overlaps
from bids_fnorm.separable import along_axes
from bids_fnorm.smoothing import bounding_box

FIT_VOXEL_MM = 3.0

_MARGIN_MM = 9.0
_WORTHWHILE = 0.8  # the share of a coarse voxel's volume below which the data's are joined


class FitGrid:
    """The ``grid`` of the fit, for data on ``fine`` whose brain is ``mask`` (X, Y, Z).

    It is ``fine`` itself if that is about as coarse as ``voxel_mm``, or if there is none.
    """

    def __init__(self, fine: Grid, mask: np.ndarray, voxel_mm: float | None = FIT_VOXEL_MM) -> None:
        self.grid = self._fine = fine
        if voxel_mm is None or np.minimum(fine.voxel_mm / voxel_mm, 1).prod() >= _WORTHWHILE:
            return
        self._box = bounding_box(mask, np.ceil(_MARGIN_MM / fine.voxel_mm - 1e-3).astype(int).tolist())
        corner, sizes = np.array([(axis.start, axis.stop - axis.start) for axis in self._box]).T
        counts = np.minimum(sizes, np.ceil(sizes * fine.voxel_mm / voxel_mm - 1e-3).astype(int))
        steps = sizes / counts
        self._cropped = Grid(tuple(sizes.tolist()), fine.affine @ from_matvec(np.eye(3), corner))
        self.grid = Grid(
            tuple(counts.tolist()), self._cropped.affine @ from_matvec(np.diag(steps), (steps - 1) / 2)
        )

    def faded(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """As ``noise.faded``, from ``values`` (V, C) within the fine ``mask`` to volumes on this grid."""
        if self.grid is self._fine:
            return faded(values, mask, self.grid)
        inside = np.zeros_like(mask)
        inside[self._box] = True
        volumes = faded(values[inside[mask]], mask[self._box], self._cropped, float(self.grid.voxel_mm.max()))
        return _through_cosines(volumes, self.grid.shape)

    def mask(self, mask: np.ndarray) -> np.ndarray:
        """The voxels of this grid that a fine ``mask`` (X, Y, Z) mostly fills."""
        if self.grid is self._fine:
            return mask
        shares = [
            overlaps(m, n) * np.float32(m / n)
            for m, n in zip(self.grid.shape, self._cropped.shape, strict=True)
        ]
        return along_axes(mask[self._box].astype(np.float32), shares) > 0.501  # a tie is not left to rounding

    def coarse(self, volumes: np.ndarray) -> np.ndarray:
        """Fine ``volumes`` (X, Y, Z, C) on this grid."""
        return volumes if self.grid is self._fine else _through_cosines(volumes[self._box], self.grid.shape)

    def fine(self, volumes: np.ndarray, is_field: bool = False) -> np.ndarray:
        """``volumes`` (X, Y, Z, C) on the fine grid. Beyond the box they are zero, or for a field as at its faces."""
        if self.grid is self._fine:
            return volumes
        around = [
            (axis.start, size - axis.stop) for axis, size in zip(self._box, self._fine.shape, strict=True)
        ]
        inner = _through_cosines(volumes, self._cropped.shape)
        return np.pad(inner, [*around, (0, 0)], "edge" if is_field else "constant")


def _through_cosines(volumes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """``volumes`` (X, Y, Z, C) with ``shape`` voxels in the same box."""
    matrices = [
        cosines(new, min(new, old)) @ cosines(old, min(new, old)).T / np.float32(old)
        for new, old in zip(shape, volumes.shape[:3], strict=True)
    ]
    return along_axes(volumes, matrices)
