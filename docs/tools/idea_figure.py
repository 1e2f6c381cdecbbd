"""The figure of docs/idea.md, drawn from the demo's results."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from bids_fnorm.anatomy.standard_brain import PREFERRED_SPACE
from bids_fnorm.anatomy.tissues import t1w_brain
from bids_fnorm.formats.files import read_json, sidecar_path
from bids_fnorm.formats.images import read_image
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.grid import Grid
from bids_fnorm.outputs import names
from bids_fnorm.outputs.transforms import read_warp
from bids_fnorm.registration.resample import resample
from bids_fnorm.report.blocks import COLOURS
from bids_fnorm.smoothing import smooth

# One axial slice of 1 mm pixels, through the auditory cortex.
_CORNER_MM = np.array([-78.0, -110.0, 4.0])
_SLICE = Grid((157, 187, 1), np.block([[np.eye(3), _CORNER_MM[:, None]], [np.zeros(3), 1]]))
_LINES_MM = 10


def draw(out: Path) -> Figure:
    """Everyone's auditory network before and after, with one person's warp between."""
    subjects = sorted(path.name[4:] for path in out.glob("sub-*/"))
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.15)
    before, middle, after = figure.subplots(1, 3)
    titles = (
        "1. Aligned by anatomy alone",
        "2. One person's warp, fitted to rest",
        "3. Aligned by networks too",
    )
    for axes, title in zip((before, middle, after), titles, strict=True):
        anatomy = t1w_brain(_SLICE)[..., 0].T
        axes.imshow(np.where(anatomy > 0.1, 0.5 + 0.5 * anatomy, 1), "gray", vmin=0, vmax=1, origin="lower")
        axes.set_title(title)
        axes.text(4, 176, "L", color="0.4")
        axes.set_axis_off()
    for subject in subjects:
        volume, grid = _held_out_network(out, subject)
        _outline(before, resample(volume, grid, _SLICE), COLOURS["before"])
        _outline(
            after, resample(volume, grid, _SLICE, read_warp(out, subject, PREFERRED_SPACE)), COLOURS["after"]
        )
    _bent_grid(middle, out, subjects[0])
    return figure


def _held_out_network(out: Path, subject: str) -> tuple[np.ndarray, Grid]:
    """The auditory network (X, Y, Z) in the subject's task runs, which the fit never saw."""
    table = read_results(names.template_file(out / names.TEMPLATE, "table"))
    number = table.loc[table["name"].str.contains("auditory"), "component"].iloc[0]
    volumes = []
    for task in ("oddball", "nback"):
        path = names.held_out_networks(out, subject, task)
        maps, grid = read_image(path)
        volumes.append(maps[..., read_json(sidecar_path(path))["Components"].index(number)])
    return smooth(np.mean(volumes, axis=0), 8, grid.voxel_mm), grid


def _outline(axes: Axes, cut: np.ndarray, colour: str) -> None:
    axes.contour(cut[..., 0].T, [0.6 * cut.max()], colors=colour, linewidths=0.9, alpha=0.7)


def _bent_grid(axes: Axes, out: Path, subject: str) -> None:
    points = _SLICE.world(np.moveaxis(np.indices(_SLICE.shape), 0, -1))[:, :, 0]
    x, y, _ = np.moveaxis(read_warp(out, subject, PREFERRED_SPACE).map(points) - _CORNER_MM, -1, 0)
    outside = ~ndimage.binary_dilation(
        ndimage.binary_fill_holes(t1w_brain(_SLICE)[..., 0] > 0.1), iterations=3
    )
    x[outside] = np.nan
    style = {"color": "0.15", "linewidth": 0.7, "scalex": False, "scaley": False}
    axes.plot(x[::_LINES_MM].T, y[::_LINES_MM].T, **style)
    axes.plot(x[:, ::_LINES_MM], y[:, ::_LINES_MM], **style)
