import nibabel as nib
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage, stats

from bids_fnorm.grid import Grid
from bids_fnorm.registration.fusion import analyse, fuse, local_entropy, select, synthesize

SHAPES = array_shapes(min_dims=3, max_dims=3, max_side=7)
GRID = Grid((27, 31, 9), np.diag([3.0, 3, 3, 1]))


def networks(centres):
    voxels = np.moveaxis(np.indices(GRID.shape), 0, -1)
    return np.stack([np.exp(-((voxels - centre) ** 2).sum(-1) / 12) for centre in centres], axis=-1)


@given(arrays(float, SHAPES, elements=st.integers(-(2**20), 2**20).map(lambda n: n / 64)))
def test_reconstruction_is_exact(volume):
    bands = analyse(volume)
    assert np.array_equal(synthesize(bands, volume.shape), volume)
    assert np.array_equal(synthesize(select(0 * bands, bands), volume.shape), volume)


def test_reconstruction_is_exact_for_every_pattern_of_ties():
    blocks = (np.indices((7,) * 4) - 3.0).reshape(2, 2, -1)
    assert np.array_equal(synthesize(analyse(blocks), blocks.shape), blocks)


def test_bands_are_selected_separately():
    flat, spike = np.full((2, 2, 1), 5.0), np.array([3.0, 0, 0, 0]).reshape(2, 2, 1)
    assert synthesize(select(analyse(flat), analyse(spike)), flat.shape).ravel().tolist() == [5, 2, 2, 2]


def test_entropy_is_that_of_the_windows_histogram(rng):
    band = rng.uniform(size=(6, 7, 2)) ** 3

    def entropy(window):
        return stats.entropy(np.histogram(window, 16, (0, band.max()))[0], base=9)

    expected = ndimage.generic_filter(band, entropy, (3, 3, 1), mode="nearest")
    np.testing.assert_allclose(local_entropy(band), expected, atol=1e-6)


def test_every_network_shows_whatever_its_units():
    maps = networks([(5, 5, 4), (20, 6, 3), (6, 24, 5), (21, 25, 4), (13, 15, 4)])
    fused = fuse(maps * [1, 100, 0.01, 5, 1], GRID)
    assert fused.shape == GRID.shape
    assert fused.min() >= 0
    assert np.corrcoef(fused.ravel(), maps.max(-1).ravel())[0, 1] > 0.95
    assert min(fused[network > 0.5].max() for network in np.moveaxis(maps, -1, 0)) > 0.7 * fused.max()


def test_repeated_empty_and_negative_maps_add_nothing():
    maps = networks([(5, 5, 4), (20, 6, 3)])
    one = maps[..., :1]
    assert np.array_equal(fuse(np.concatenate([one, one, 0 * one, -maps], -1), GRID), fuse(one, GRID))


def test_fusion_does_not_depend_on_voxel_order(rng):
    maps, turn = rng.normal(size=(*GRID.shape, 3)), np.array([[2, -1], [0, -1], [1, 1]])
    other = nib.Nifti1Image(maps, GRID.affine).as_reoriented(turn)
    found = fuse(other.get_fdata(), Grid(other.shape[:3], other.affine))
    np.testing.assert_allclose(found, nib.apply_orientation(fuse(maps, GRID), turn), atol=1e-5)
