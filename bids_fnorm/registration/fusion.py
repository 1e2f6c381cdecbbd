"""Several networks fused into one image by the morphological wavelet of Cetin et al. (2015)."""

import numpy as np

from bids_fnorm.grid import Grid
from bids_fnorm.registration.orientation import from_spm_order, to_spm_order

_ENTROPY_BINS = 16
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def fuse(maps: np.ndarray, grid: Grid) -> np.ndarray:
    """One image (X, Y, Z) of the positive parts of ``maps`` (X, Y, Z, C), which are zero outside the brain.

    Each map is first scaled to unit root mean square, so that its units do not decide which one wins.
    """
    turned, turned_grid = to_spm_order(maps, grid)
    fused = None
    for network in np.moveaxis(np.asarray(turned, np.float32), -1, 0):
        scale = float(np.sqrt(np.square(network, dtype=float).sum() / max(np.count_nonzero(network), 1)))
        bands = analyse(np.maximum(network, 0) / (scale or 1))
        bands *= local_entropy(bands[0])
        fused = bands if fused is None else select(fused, bands)
    if fused is None:
        raise ValueError("there are no maps to fuse")
    return from_spm_order(synthesize(fused, turned_grid.shape), grid)


def analyse(volume: np.ndarray) -> np.ndarray:
    """The bands (4, X/2, Y/2, Z) of each slice of ``volume`` (X, Y, Z): block maxima, then three details.

    A detail is how far its corner is below the maximum; where that corner is the maximum, it is the first
    corner less the maximum. An odd size is made even by repeating the last row or column.
    """
    even = np.pad(volume, [(0, volume.shape[0] % 2), (0, volume.shape[1] % 2), (0, 0)], "edge")
    corners = np.stack([even[row::2, column::2] for row, column in _CORNERS])
    top = corners.max(axis=0)
    return np.stack([top, *np.where(corners[1:] < top, top - corners[1:], corners[0] - top)])


def synthesize(bands: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The volume of ``shape`` whose ``analyse`` gives ``bands``."""
    top, details = bands[0], bands[1:]
    even = np.empty((2 * top.shape[0], 2 * top.shape[1], top.shape[2]), bands.dtype)
    for (row, column), drop in zip(_CORNERS, [details.min(axis=0), *-details], strict=True):
        even[row::2, column::2] = top + np.minimum(drop, 0)
    return even[: shape[0], : shape[1]]


def select(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Maximum selection: each coefficient of the larger size, with its sign. ``first`` wins ties."""
    return np.where(np.abs(second) > np.abs(first), second, first)


def local_entropy(band: np.ndarray) -> np.ndarray:
    """Entropy of each 3x3 window in the slices of non-negative ``band`` (X, Y, Z): 0 if flat, at most 1."""
    levels = np.minimum(band * (_ENTROPY_BINS / (band.max() or 1)), _ENTROPY_BINS - 1).astype(np.int8)
    padded = np.pad(levels, [(1, 1), (1, 1), (0, 0)], "edge")
    window = np.stack([padded[x : x + band.shape[0], y : y + band.shape[1]] for x, y in np.ndindex(3, 3)])
    alike = (window[:, None] == window).sum(axis=0, dtype=np.float32)
    return np.log(9 / alike).mean(axis=0) / np.float32(np.log(9))
