"""Planes through a brain, and what is drawn on them.

Planes are laid out in world coordinates, so the subject's left is on the left however a file is stored.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from contourpy import contour_generator

from bids_fnorm.grid import Grid

SAGITTAL, CORONAL, AXIAL = range(3)

_PIXELS = 96  # along the brain's longest side
_MARGIN = 0.04


@dataclass(frozen=True, eq=False)
class Plane:
    """The cut across the world's ``axis`` at ``position_mm``, within ``box_mm`` (2, 3): its two corners."""

    axis: int
    position_mm: float
    box_mm: np.ndarray

    @property
    def axes(self) -> list[int]:
        """The world's axes that run to the right of the picture and up it."""
        return [axis for axis in range(3) if axis != self.axis]

    @cached_property
    def points(self) -> np.ndarray:
        """RAS mm (rows, columns, 3) of each pixel's centre."""
        low, high = self.box_mm
        step = (high - low).max() / _PIXELS
        across, up = (np.arange(low[axis], high[axis] + step, step) for axis in self.axes)
        points = np.full((len(up), len(across), 3), self.position_mm, float)
        points[..., self.axes] = np.stack(np.meshgrid(across, up[::-1]), axis=-1)
        return points

    @property
    def size(self) -> tuple[int, ...]:
        """Its width and height in pixels."""
        return self.points.shape[1::-1]

    @property
    def sides(self) -> str:
        """The letters of its left and right edges."""
        return "PA" if self.axis == SAGITTAL else "LR"

    @property
    def label(self) -> str:
        """Such as ``z = 12 mm``."""
        position = round(self.position_mm)
        side = (" (right)" if position > 0 else " (left)") if self.axis == SAGITTAL and position else ""
        return f"{'xyz'[self.axis]} = {position} mm{side}"


def bounding_box(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The lowest and highest corner (2, 3), in RAS mm, of a box with some room around ``mask`` (X, Y, Z)."""
    points = grid.world(np.argwhere(mask))
    low, high = points.min(axis=0), points.max(axis=0)
    room = _MARGIN * (high - low).max() + grid.voxel_mm.max() / 2
    return np.array([low - room, high + room])


def contours(values: np.ndarray, levels: Iterable[float], where: np.ndarray | None = None) -> str:
    """An SVG path, in pixels, along which ``values`` (rows, columns) cross the ``levels`` within ``where``."""
    shown = values if where is None else np.ma.masked_array(values, ~where)
    tracer = contour_generator(z=shown, line_type="Separate")
    return "".join(svg_line(np.asarray(line) + 0.5) for level in levels for line in tracer.lines(level))


def svg_line(points: np.ndarray | Sequence[Sequence[float]]) -> str:
    """An SVG path through ``points`` (P, 2)."""
    values = np.round(points, 2).ravel().tolist()
    return "M" + " ".join(["%g"] * len(values)) % tuple(values)
