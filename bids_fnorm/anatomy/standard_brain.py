"""The standard brain for raw data: TemplateFlow's if it is cached, else the one that nilearn ships."""

from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_fnorm.anatomy.installed import templateflow_home
from bids_fnorm.anatomy.tissues import t1w_brain, tissue_maps
from bids_fnorm.errors import DataError, MissingInputError, UsageError
from bids_fnorm.formats.files import has_content
from bids_fnorm.formats.images import read_image, read_mask
from bids_fnorm.grid import Grid
from bids_fnorm.preprocessing.standard import StandardBrain

PREFERRED_SPACE = "MNI152NLin2009cAsym"
BUNDLED_SPACE = "MNI152NLin2009aSym"

_PARTS = ("desc-brain_mask", "T1w", "label-GM_probseg", "label-WM_probseg")


def choose_space(asked: str | None) -> str:
    """The space ``asked`` for, if its template is at hand; by default the best that is."""
    space = (asked or "").removeprefix("space-") or (PREFERRED_SPACE if _cached() else BUNDLED_SPACE)
    if space not in (PREFERRED_SPACE, BUNDLED_SPACE):
        raise UsageError(
            f"Raw data can be normalized to {PREFERRED_SPACE} or {BUNDLED_SPACE}, not to {asked}. "
            "Leave --space out, or run fMRIPrep first."
        )
    if space == PREFERRED_SPACE and not _cached():
        raise MissingInputError(
            f"The template {space} is not cached in {templateflow_home()}. Set TEMPLATEFLOW_HOME, or where "
            f"there is a network fetch it with: templateflow get {space} --res 2"
        )
    return space


def load_standard(space: str) -> StandardBrain:
    """The template of a space that ``choose_space`` gave. Nothing is downloaded."""
    if space == BUNDLED_SPACE:
        return _bundled()
    mask_path, *paths = _cached()
    brain, grid = read_mask(mask_path)
    maps = []
    for path in paths:
        values, own = read_image(path)
        if not own.matches(grid) or not values.max() > 0:
            raise DataError(
                f"{path} is blank or not on the grid of {mask_path}. Delete both and fetch them again."
            )
        maps.append(values.reshape(grid.shape) * brain / values.max())
    return StandardBrain(space, grid, maps[0], brain.astype(np.float32), maps[1], maps[2])


@cache
def _bundled() -> StandardBrain:
    grid = Grid((99, 117, 95), from_matvec(2 * np.eye(3), [-97.5, -133.5, -71.5]))  # its voxels, in pairs
    t1w, tissues = t1w_brain(grid), tissue_maps(grid)
    brain = ndimage.binary_fill_holes(t1w > 0.2).astype(np.float32)
    return StandardBrain(BUNDLED_SPACE, grid, t1w, brain, tissues["grey"], tissues["white"])


def _cached() -> list[Path]:
    """A whole set of files at one resolution."""
    folder = templateflow_home() / f"tpl-{PREFERRED_SPACE}"
    for resolution in ("02", "01"):
        paths = [folder / f"{folder.name}_res-{resolution}_{part}.nii.gz" for part in _PARTS]
        if all(has_content(path) for path in paths):
            return paths
    return []
