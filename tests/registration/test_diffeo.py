"""The default fit and its tuning, on planted warps."""

import numpy as np
import pytest
from scipy import ndimage

from bids_fnorm import FnormError, Grid, align_maps
from bids_fnorm.registration import tuning
from bids_fnorm.registration.diffeo import Pair

SHAPE, VOXEL_MM = (26, 30, 22), np.array([4.0, 4.0, 5.0])
GRID, MASK = Grid(SHAPE, np.diag([*VOXEL_MM, 1])), np.pad(np.ones(np.subtract(SHAPE, 4), bool), 2)


def field(rng, count, sigma_mm):
    noise = ndimage.gaussian_filter(rng.standard_normal((*SHAPE, count)), (*(sigma_mm / VOXEL_MM), 0))
    return np.float32(noise / noise.std())


def subject(rng, rms_mm):
    """Maps, the target, and the displacement in mm that pulls the maps onto it."""
    maps, planted = field(rng, 9, 7), rms_mm / np.sqrt(3) * field(rng, 3, 16)
    at = np.indices(SHAPE) + np.moveaxis(planted / VOXEL_MM, -1, 0)
    return maps, np.stack([ndimage.map_coordinates(m.T, at, mode="nearest") for m in maps.T], -1), planted


def error(warp, planted):
    return np.linalg.norm((warp.displacement_mm - planted)[MASK]) / np.linalg.norm(planted[MASK])


def test_a_planted_warp_is_found_through_smooth_and_white_noise(rng):
    maps, target, planted = subject(rng, 4)
    noisy = (maps + 0.5 * field(rng, 9, 12) + 0.5 * field(rng, 9, 0)) * rng.uniform(0.1, 10, 9)
    assert error(align_maps(noisy, target, MASK, GRID), planted) < 0.35


def test_poorer_maps_get_less_warp(rng):
    maps, target, _ = subject(rng, 4)
    sizes = [
        align_maps(share * maps + field(rng, 9, 0), target, MASK, GRID).rms_mm(MASK) for share in (1, 0.1, 0)
    ]
    assert sizes[0] > 3 > sizes[1] > sizes[2]
    assert sizes[2] < 0.5


def test_the_warp_does_not_depend_on_how_the_axes_are_stored(rng):
    maps, target, _ = subject(rng, 4)
    maps = maps + 0.5 * field(rng, 9, 0)

    def stored(volumes):
        return np.swapaxes(volumes[::-1], 1, 2)

    affine = GRID.affine @ np.array([[-1, 0, 0, SHAPE[0] - 1], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    other = align_maps(stored(maps), stored(target), stored(MASK), Grid(stored(MASK).shape, affine))
    assert (
        np.abs(other.displacement_mm - stored(align_maps(maps, target, MASK, GRID).displacement_mm)).max()
        < 0.02
    )


def test_bad_arrays_are_refused(rng):
    maps, target, _ = subject(rng, 4)
    with pytest.raises(FnormError, match="must both be"):
        align_maps(maps[..., :3], target, MASK, GRID)
    with pytest.raises(FnormError, match="finite"):
        align_maps(maps * np.nan, target, MASK, GRID)


def chosen_prior(rng, rms_mm):
    gains = []
    for fold in range(5):
        maps, target, _ = subject(rng, rms_mm)
        quirks = 0.6 * field(rng, 9, 7)  # they repeat in both halves, and are no displacement
        halves = [Pair(maps + quirks + field(rng, 9, 0), MASK, target, MASK, GRID) for _ in range(2)]
        gains.append(tuning.diffeo_gains(*halves, fold))
    return tuning.best_prior(tuning.choose(np.array(gains)))


def test_cross_validation_follows_the_misalignment_and_can_choose_no_warp(rng):
    assert chosen_prior(rng, 0) is None
    assert chosen_prior(rng, 2).weight > 2 * chosen_prior(rng, 6).weight
