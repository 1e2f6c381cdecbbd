import nibabel as nib
import numpy as np
import pytest

from bids_fnorm.errors import DataError
from bids_fnorm.grid import Grid
from bids_fnorm.registration.dct import DctSettings, fit_dct

SPM = {"spm99": {}, "spm5": {"basis": (6, 8, 6), "penalty": "bending", "weight": 1, "iterations": 16}}


def rms(vectors):
    return np.sqrt(np.square(vectors).sum(-1).mean())


def blobs(grid, shift=(0, 0, 0)):
    points = grid.world(np.moveaxis(np.indices(grid.shape), 0, -1)) - shift
    centres = 56 * np.array(list(np.ndindex(2, 2, 2))) - 28  # enough that no trend in gain can mimic a shift
    return sum(np.exp(-((points - centre) ** 2).sum(-1) / 450) for centre in centres)


def box(shape, mm):
    return Grid(shape, nib.affines.from_matvec(np.eye(3) * mm, -(np.array(shape) - 1) * mm / 2))


@pytest.mark.parametrize("source", ["clean", "noisy"])
@pytest.mark.parametrize("version", SPM)
def test_fields_match_spm(shared, source, version):
    inputs = np.load(shared / "reference/spm_inputs.npz")
    expected = np.load(shared / f"reference/spm_{source}_{version}.npz")["u"]
    grid = Grid(inputs["mask"].shape, inputs["affine"].astype(float))
    warp = fit_dct(
        inputs[f"source_{source}"], inputs["template"], grid, DctSettings(**SPM[version], as_spm=True)
    )
    assert 3 * rms((warp.in_voxels() - expected)[inputs["mask"]]) < 0.001
    assert (warp.jacobian()[inputs["mask"]].min() < 0) == ((source, version) == ("noisy", "spm99"))


@pytest.mark.parametrize("grid", [box((31, 36, 29), (5, 4, 4.5)), box((14, 15, 13), (10, 10, 10))])
def test_a_planted_shift_is_found_whatever_the_gain(grid):
    template, settings = blobs(grid), DctSettings(weight=1000, source_fwhm_mm=2)
    warp = fit_dct(7 * blobs(grid, (4, -3, 2)), template, grid, settings)
    assert rms(warp.displacement_mm[template > 0.3] - (4, -3, 2)) < 1


def test_the_warp_does_not_depend_on_voxel_order():
    grid, turn = box((19, 22, 17), (7, 6.5, 8)), np.array([[2, -1], [0, 1], [1, -1]])
    source, template = blobs(grid, (4, -3, 2)), blobs(grid)
    other = nib.Nifti1Image(np.stack([source, template], -1), grid.affine).as_reoriented(turn)
    pair, settings = other.get_fdata(), DctSettings(basis=(3, 5, 4))
    found = fit_dct(pair[..., 0], pair[..., 1], Grid(other.shape[:3], other.affine), settings)
    expected = nib.apply_orientation(fit_dct(source, template, grid, settings).displacement_mm, turn)
    np.testing.assert_allclose(found.displacement_mm, expected, atol=1e-3)


def test_identical_images_give_no_warp():
    grid = box((14, 15, 13), (10, 10, 10))
    assert not fit_dct(blobs(grid), blobs(grid), grid, DctSettings(source_fwhm_mm=0)).displacement_mm.any()


def test_unusable_images_are_refused():
    grid, slab = box((14, 15, 13), (10, 10, 10)), box((30, 30, 3), (3, 3, 3))
    with pytest.raises(DataError, match="empty"):
        fit_dct(0 * blobs(grid), blobs(grid), grid)
    with pytest.raises(DataError, match="too thin"):
        fit_dct(blobs(slab), blobs(slab), slab)
