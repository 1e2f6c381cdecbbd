"""The standard brain that nilearn ships, and its tissues, on any grid."""

from functools import cache

import numpy as np
from scipy import ndimage

from bids_fnorm.anatomy.installed import installed_file
from bids_fnorm.formats.images import read_image
from bids_fnorm.grid import Grid
from bids_fnorm.separable import along_axes
from bids_fnorm.smoothing import smooth


def tissue_maps(grid: Grid) -> dict[str, np.ndarray]:
    """Each voxel's share (X, Y, Z) of "grey", "white", "csf" (the ventricles) and "brain" (all within it)."""
    tissues, source = _tissues()
    return {name: averaged_onto(volume, source, grid) for name, volume in tissues.items()}


def t1w_brain(grid: Grid) -> np.ndarray:
    """The standard T1-weighted brain (X, Y, Z), from 0 to 1."""
    return averaged_onto(*_standard("t1"), grid)


def averaged_onto(volume: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """``volume`` (X, Y, Z) on the ``target`` grid, where a larger voxel takes the mean over its extent."""
    excess = np.prod(target.voxel_mm) ** (2 / 3) - source.voxel_mm[0] ** 2
    return onto(smooth(volume, 0.68 * np.sqrt(max(excess, 0)), source.voxel_mm), source, target, order=1)


def onto(volume: np.ndarray, source: Grid, target: Grid, order: int) -> np.ndarray:
    """``volume`` (X, Y, Z) on the ``target`` grid: nearest for an ``order`` of 0, linear for 1."""
    # The nudge makes a point midway between two voxels choose the same one in any axis order.
    nudge = np.eye(4)
    nudge[:3, 3] = 1e-3
    mapping = np.linalg.inv(source.affine) @ nudge @ target.affine
    return ndimage.affine_transform(
        volume, mapping, output_shape=target.shape, order=order, mode="grid-constant"
    )


@cache
def _standard(kind: str) -> tuple[np.ndarray, Grid]:
    """One of nilearn's ICBM 152 images, averaged down to 2 mm."""
    name = f"datasets/data/mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    volume, grid = read_image(installed_file("nilearn", name))
    pairs = [
        np.repeat(np.eye(size // 2 + 1, dtype=np.float32) / 2, 2, axis=1)[:, :size] for size in volume.T.shape
    ]
    halved = along_axes(volume.T, pairs).T
    doubling = np.array([[2, 0, 0, 0.5], [0, 2, 0, 0.5], [0, 0, 2, 0.5], [0, 0, 0, 1]])
    return halved / volume.max(), Grid(halved.shape, grid.affine @ doubling)


@cache
def _tissues() -> tuple[dict[str, np.ndarray], Grid]:
    (grey, grid), (white, _) = _standard("gm"), _standard("wm")
    brain = smooth(grey + white > 0.2, 12, grid.voxel_mm) > 0.5  # closes the sulci and the fissures
    brain = np.stack([ndimage.binary_fill_holes(brain[..., z]) for z in range(grid.shape[2])], axis=-1)
    deep = smooth(brain, 24, grid.voxel_mm) > 0.97
    csf = np.where(deep & (grey + white < 0.5), 1 - grey - white, 0)
    return {"grey": grey, "white": white, "csf": csf, "brain": brain}, grid
