"""SPM's voxel order, for methods whose published form depends on how an image is stored."""

import numpy as np
from nibabel import orientations

from bids_fnorm.grid import Grid

_SPM = orientations.axcodes2ornt("LAS")


def to_spm_order(volumes: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """``volumes`` (X, Y, Z, ...) with axes running left, forward and up, as nearly as may be; their grid."""
    turn = orientations.ornt_transform(orientations.io_orientation(grid.affine), _SPM)
    turned = orientations.apply_orientation(volumes, turn)
    return turned, Grid(turned.shape[:3], grid.affine @ orientations.inv_ornt_aff(turn, grid.shape))


def from_spm_order(volumes: np.ndarray, grid: Grid) -> np.ndarray:
    """Undo ``to_spm_order``: back to the voxel order of ``grid``."""
    turn = orientations.ornt_transform(_SPM, orientations.io_orientation(grid.affine))
    return np.ascontiguousarray(orientations.apply_orientation(volumes, turn))
