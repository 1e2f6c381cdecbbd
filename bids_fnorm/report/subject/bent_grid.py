"""The warp, as what it makes of a straight grid drawn on the subject's brain."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fnorm.formats.images import read_image
from bids_fnorm.outputs import names
from bids_fnorm.report.blocks import Block, Paragraph, Section
from bids_fnorm.report.subject.brain import Brain
from bids_fnorm.report.subject.colours import Ramp, data_uri, enlarged
from bids_fnorm.report.subject.drawing import drawing
from bids_fnorm.report.subject.planes import AXIAL, CORONAL, SAGITTAL, Plane, contours

SPACING_MM = 10
# The share of the brain that lies below, behind or to the left of each cut.
_CUTS = {AXIAL: (0.15, 0.4, 0.65, 0.88), CORONAL: (0.3, 0.7), SAGITTAL: (0.25, 0.75)}
_VOLUME = Ramp(-1, 1, ("#d6604d", "#f4b9a0", "#f4f4f4", "#a7cfe5", "#4393c3"))  # log2 of after over before


@dataclass(frozen=True)
class Tile:
    """A ``plane`` with the grid's ``lines`` as an SVG path, over a ``picture`` of the change of volume."""

    plane: Plane
    lines: str
    picture: str


def build(out: Path, subject: str, brain: Brain, folds: bool) -> Section:
    """Cuts in all three directions, since each shows only the movement within it."""
    path = names.jacobian(out, subject)
    growth = -np.log2(np.maximum(read_image(path)[0], 1 / 8))
    points = brain.warp.grid.world(np.argwhere(brain.mask))
    tiles = [
        _tile(brain.plane(axis, position), growth, brain)
        for axis, shares in _CUTS.items()
        for position in np.quantile(points[:, axis], shares, method="nearest")
    ]
    caption = (
        f"A straight grid of {SPACING_MM} mm was drawn on the subject's brain and warped with it, so the lines "
        "move as the networks do. Expect gentle bends of a few millimetres; kinks and loops are not plausible. "
        "P is the back of the head and A its front."
    )
    files = [*sorted(path.parent.glob("sub-*_xfm.nii.gz")), path]
    blocks: list[Block] = [drawing("bent_grid", caption, files, tiles=tiles, colours=_VOLUME.colours)]
    if folds:
        warning = "This warp folds: it has no inverse, and its runs should not be used."
        blocks.insert(0, Paragraph(warning, warning=True))
    return Section("The warp", blocks)


def _tile(plane: Plane, growth: np.ndarray, brain: Brain) -> Tile:
    inside = brain.at(brain.mask.view(np.uint8), plane.points)
    # A line of the grid is wherever the warp pulls from it. That needs no inverse, which a fold would lack.
    sources, lines = brain.sources(plane, "after"), ""
    for axis in plane.axes:
        steps = sources[..., axis] / SPACING_MM
        lines += contours(steps, np.arange(np.ceil(steps.min()), steps.max()), inside > 0.25)
    colours = _VOLUME.rgb(enlarged(brain.at(growth, plane.points)))
    return Tile(plane, lines, data_uri(np.where(enlarged(inside)[..., None] > 0.5, colours, 255)))
