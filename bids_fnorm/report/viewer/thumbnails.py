"""Small axial pictures in the viewer's colours, with the subject's left on the left."""

import io

import numpy as np
from PIL import Image, ImageColor

from bids_fnorm.grid import Grid, in_box
from bids_fnorm.registration.interpolation import sample
from bids_fnorm.report.blocks import webp_uri
from bids_fnorm.report.maps import PALETTES
from bids_fnorm.report.viewer.backdrop import GREYS, Anatomy
from bids_fnorm.report.viewer.packing import extent_mm

_BRIGHTEST = 200  # of the anatomy, so that colours stand out from it


class Thumbnails:
    """Draws maps over ``anatomy`` where they exceed ``threshold``, on a scale that ends at ``limit``."""

    def __init__(self, anatomy: Anatomy, threshold: float, limit: float) -> None:
        low, high = extent_mm(anatomy.greys > GREYS // 8, anatomy.grid).round()
        self._plane = np.meshgrid(np.arange(low[0] - 4, high[0] + 5), np.arange(high[1] + 4, low[1] - 5, -1))
        self._anatomy, self._threshold, self._limit = anatomy, threshold, limit

    def picture(self, volume: np.ndarray, grid: Grid) -> str:
        """The slice of ``volume`` (X, Y, Z) with most above the threshold, as a data URI."""
        points = np.stack([*self._plane, np.full(self._plane[0].shape, self._height(volume, grid))], axis=-1)
        at = self._anatomy.grid.voxels(points)
        inside = in_box(at, self._anatomy.grid.shape)
        greys = np.zeros(inside.shape)
        greys[inside] = self._anatomy.greys[tuple(np.floor(at[inside] + 0.5).astype(int).T)]
        picture = np.repeat(greys[..., None] * _BRIGHTEST / GREYS, 3, axis=-1)
        at = grid.voxels(points)
        values = sample(volume, at, "linear") * in_box(at, grid.shape)
        for sign, name in ((1, "warm"), (-1, "cool")):
            shown = sign * values > self._threshold
            colours = np.array([ImageColor.getrgb(colour) for colour in PALETTES[name]])
            stops = np.linspace(0, self._limit, len(colours))
            picture[shown] = np.transpose([np.interp(sign * values[shown], stops, own) for own in colours.T])
        buffer = io.BytesIO()
        Image.fromarray(picture.astype(np.uint8)).save(buffer, "webp", quality=85, method=1)
        return webp_uri(buffer)

    def _height(self, volume: np.ndarray, grid: Grid) -> float:
        strong = volume >= min(self._threshold, volume.max())
        heights, slices = np.unique(grid.world(np.argwhere(strong))[:, 2].round(), return_inverse=True)
        return float(heights[np.bincount(slices, volume[strong] ** 3).argmax()])
