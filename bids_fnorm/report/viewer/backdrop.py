"""What the maps are drawn on, and the regions that are named under the crosshair."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.anatomy.atlases import Atlas, load_atlas
from bids_fnorm.anatomy.installed import installed_file
from bids_fnorm.anatomy.spaces import is_adult_mni
from bids_fnorm.errors import FnormError
from bids_fnorm.formats.images import read_image
from bids_fnorm.grid import Grid
from bids_fnorm.outputs import names

GREYS = 63
_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
_MOST_AVERAGED = 12


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A picture (X, Y, Z) of the brain on ``grid``, in ``greys`` from 0 to ``GREYS``, and ``what`` it is."""

    greys: np.ndarray
    grid: Grid
    what: str


def anatomy_of(out: Path, summary: Mapping[str, Any]) -> Anatomy:
    """The standard brain where it fits the space; else the study's own mean image, or just its mask."""
    if "space" in summary and is_adult_mni(summary["space"]):
        return _standard()
    folders = [out / f"sub-{subject}" / "func" for subject in summary["subjects"]]
    paths = [path for folder in folders for path in sorted(folder.glob("*_desc-before_boldref.nii.gz"))]
    if images := [read_image(path) for path in paths[:_MOST_AVERAGED]]:
        mean = np.mean([np.nan_to_num(image) for image, _ in images], axis=0)
        if mean.mean() > 1:  # runs that came with a mean of zero show nothing
            return _scaled(mean, images[0][1], "a mean of some of the subjects' runs before the warp")
    mask, grid = read_image(names.group_file(out, "mask", "nii.gz", desc="analysis"))
    return Anatomy(
        (mask > 0) * np.uint8(GREYS // 2), grid, "the analysed voxels, for lack of an anatomical image"
    )


def atlas_of(summary: Mapping[str, Any], grid: Grid) -> Atlas | None:
    """The atlas of the analyses' tables on ``grid``; None if the space has none, or its file has gone."""
    asked = summary["settings"].get("atlas")
    if not asked and not ("space" in summary and is_adult_mni(summary["space"])):
        return None
    try:
        return load_atlas(asked, grid, summary.get("space"))
    except FnormError:
        return None


@cache
def _standard() -> Anatomy:
    volume, grid = read_image(installed_file("nilearn", _TEMPLATE))
    return _scaled(volume, grid, "the symmetric ICBM 152 template of 2009, not these subjects' anatomy")


def _scaled(volume: np.ndarray, grid: Grid, what: str) -> Anatomy:
    brightest = np.quantile(volume[volume > 0][::7], 0.999)
    return Anatomy((volume * np.float32(GREYS / brightest) + 0.5).clip(0, GREYS).astype(np.uint8), grid, what)
