import numpy as np
import pytest
from scipy import ndimage

from bids_fnorm.grid import Grid, voxel_centres
from bids_fnorm.registration.diffeo import Pair, fit_diffeo
from bids_fnorm.registration.fit_grid import FitGrid
from bids_fnorm.registration.velocity import Prior

# Flipped, with swapped axes, and with the brain off its centre.
FINE = Grid((44, 52, 40), np.array([[0, -2, 0, 60], [2, 0, 0, -40], [0, 0, 2.2, -50], [0, 0, 0, 1]]))
RADIUS_MM = np.linalg.norm(voxel_centres(FINE), axis=3)
MASK = RADIUS_MM < 30


def test_coarse_data_and_earlier_templates_keep_their_own_grid():
    assert FitGrid(FINE, MASK, None).grid is FINE
    assert FitGrid(FINE, MASK, 2.1).grid is FINE


def test_images_and_masks_keep_their_place_in_the_world():
    fit = FitGrid(FINE, MASK)

    def blob(grid):
        return np.exp(-np.square(voxel_centres(grid) - [6, -4, 3]).sum(axis=3, keepdims=True) / 72).astype(
            "f4"
        )

    assert fit.grid.voxel_mm == pytest.approx([3, 3, 3], abs=0.12)
    assert np.prod(fit.grid.shape) < np.prod(FINE.shape) / 4
    np.testing.assert_allclose(fit.coarse(blob(FINE)), blob(fit.grid), atol=1e-3)
    np.testing.assert_allclose(fit.fine(blob(fit.grid)), blob(FINE), atol=1e-3)
    radius_mm = np.linalg.norm(voxel_centres(fit.grid), axis=3)
    assert radius_mm[fit.mask(MASK)].max() < 31 and radius_mm[~fit.mask(MASK)].min() > 29


def test_a_planted_shift_is_found_in_world_coordinates(rng):
    target = ndimage.gaussian_filter(rng.standard_normal((*FINE.shape, 6), "f4"), (2.5, 2.5, 2.5, 0))
    maps = np.roll(target, (1, -1), (0, 1)) + target.std() * rng.standard_normal(target.shape, "f4")
    fit = FitGrid(FINE, MASK)
    own, shared = ((fit.faded(volumes[MASK], MASK), fit.mask(MASK)) for volumes in (maps, target))
    field_mm = fit.fine(fit_diffeo(Pair(*own, *shared, fit.grid), Prior()), is_field=True)
    assert field_mm[RADIUS_MM < 22].mean(axis=0) == pytest.approx([2, 2, 0], abs=0.25)
