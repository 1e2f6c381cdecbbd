"""The kernels work on up to 24 channels at a time, so they are tried with fewer, as many, and more."""

import numpy as np
import pytest
from scipy import ndimage

from bids_fnorm.grid import FWHM_PER_SIGMA, unmask
from bids_fnorm.registration.interpolation import sample
from bids_fnorm.separable import along_axes
from bids_fnorm.smoothing import smooth_within

pytestmark = pytest.mark.parametrize("channels", [1, 7, 16, 21, 29])


@pytest.mark.parametrize("shape", [(9, 7, 11), (2, 1, 3)])
def test_cubic_interpolation_is_scipys(rng, channels, shape):
    volumes = rng.standard_normal((*shape, channels), "f4")
    points = rng.uniform(-0.5, np.array(shape) - 0.5, (300, 3))
    expected = [ndimage.map_coordinates(one, points.T, mode="mirror") for one in np.moveaxis(volumes, 3, 0)]
    np.testing.assert_allclose(sample(volumes, points).T, expected, atol=2e-5)


@pytest.mark.parametrize("sizes", [(9, 7, 11), (13, 2, 6), (4, 8, 1)])
def test_matrices_along_the_axes_are_numpys_whatever_their_zeros(rng, channels, sizes):
    volumes = rng.standard_normal((9, 7, 11, channels), "f4")
    x, y, z = (rng.standard_normal(shape, "f4") for shape in zip(sizes, volumes.shape, strict=False))
    matrices = np.triu(np.tril(x, 2), -1), np.triu(y, 4), z
    expected = np.einsum("ijkn,ai,bj,ck->abcn", volumes.astype(float), *matrices, optimize=True)
    np.testing.assert_allclose(along_axes(volumes, matrices), expected, atol=1e-4)


def test_smoothing_within_a_mask_is_scipys_over_the_smoothed_mask(rng, channels):
    mask, voxel_mm = np.pad(rng.random((8, 9, 7)) < 0.7, [(0, 3), (2, 0), (1, 1)]), np.array([3.0, 2.0, 3.0])
    values, sigmas = rng.standard_normal((mask.sum(), channels), "f4"), 6 / FWHM_PER_SIGMA / voxel_mm
    total = ndimage.gaussian_filter(unmask(values.T, mask), (*sigmas, 0), mode="constant")[mask]
    weight = ndimage.gaussian_filter(mask.astype(float), sigmas, mode="constant")[mask]
    np.testing.assert_allclose(smooth_within(values, mask, 6, voxel_mm), total / weight[:, None], atol=1e-5)
