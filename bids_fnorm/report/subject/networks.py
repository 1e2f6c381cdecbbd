"""The group's outline over each of a subject's networks, flickering between the arms."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fnorm.formats.images import stream_volumes
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template
from bids_fnorm.report.blocks import Section
from bids_fnorm.report.subject.brain import Brain
from bids_fnorm.report.subject.colours import WARM, Ramp, painted
from bids_fnorm.report.subject.drawing import drawing
from bids_fnorm.report.subject.planes import AXIAL, Plane, contours
from bids_fnorm.smoothing import smooth

MOST_NETWORKS = 12
_OUTLINE_Z = 2.0
_FWHM_MM = 6.0


@dataclass(frozen=True)
class Tile:
    """A network on its ``plane``: the group's ``outline`` as an SVG path, and the subject's picture in each arm."""

    name: str
    plane: Plane
    outline: str
    pictures: dict[str, str]


def build(out: Path, subject: str, brain: Brain, template: Template) -> Section:
    """A tile for each of the first chosen networks."""
    path, chosen = names.subject_networks(out, subject), np.flatnonzero(template.chosen)
    grid, shown = template.grid, chosen[:MOST_NETWORKS]
    heights = grid.world(np.argwhere(brain.mask))[:, 2]
    tiles = []
    for index, own in zip(shown, stream_volumes(path, 1), strict=False):
        row = template.table.iloc[index]
        # Transposed, the file's order needs no copy.
        smoothed = smooth(own[..., 0].T, _FWHM_MM, grid.voxel_mm[::-1]).T
        name = f"{row['component']} {row['name']}"
        tiles.append(_tile(name, template.networks[..., index], smoothed, brain, heights))
    caption = (
        "If the warp did its job, the colour moves into the outline. But it was fitted to these "
        "runs, so the likeness is no evidence that it helped: the group's report tests that on other data. "
        f"The outline is where the group's map has z = {_OUTLINE_Z:g}, at its strongest slice. The colour "
        f"is the subject's strongest voxels, smoothed by {_FWHM_MM:g} mm: over the whole brain, as many "
        "as the outline holds."
    )
    if len(chosen) > len(shown):
        caption += f" These are the first {len(shown)} of the {len(chosen)} chosen networks."
    return Section("Networks", [drawing("flicker", caption, [path], tiles=tiles, colours=WARM)])


def _tile(name: str, group: np.ndarray, own: np.ndarray, brain: Brain, heights: np.ndarray) -> Tile:
    """``group`` and ``own`` are (X, Y, Z), and ``heights`` (V,) are those of the mask's voxels, in mm."""
    in_group, in_own = group[brain.mask], own[brain.mask]
    plane = brain.plane(AXIAL, _strongest_height(in_group, heights, brain.warp.grid.voxel_mm.max()))
    # With equal volumes, a network that is in the right place fills the outline, however weak or noisy.
    share = max(np.mean(in_group > _OUTLINE_Z), 1 / len(in_group))
    low, high = np.maximum(np.quantile(in_own, [1 - share, 1 - share / 20]), 0)
    ramps = [Ramp(low, high, WARM)] if high > low else []
    pictures = {}
    for arm in names.ARMS:
        sources = brain.sources(plane, arm)
        pictures[arm] = painted(brain.at(brain.grey, sources), brain.at(own, sources), *ramps)
    return Tile(name, plane, contours(brain.at(group, plane.points), [_OUTLINE_Z]), pictures)


def _strongest_height(values: np.ndarray, heights: np.ndarray, thickness_mm: float) -> float:
    """The middle of the slab that holds most of a network."""
    slabs, weights = np.rint((heights - heights.min()) / thickness_mm).astype(int), np.maximum(values, 0) ** 3
    return float(heights[slabs == np.bincount(slabs, weights).argmax()].mean())
