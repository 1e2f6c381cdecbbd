import nibabel as nib
import numpy as np
from raw_heads import motion_errors, moved_real_epi, rigid

from bids_fnorm.grid import Grid, voxel_centres
from bids_fnorm.preprocessing import motion
from bids_fnorm.preprocessing.series import corrected, realign


def test_known_motion_of_a_real_epi_is_recovered(rng):
    series, affine, truth, centre = moved_real_epi(rng, 5)
    found = motion.estimate_motion(series, Grid(series.shape[:3], affine), 0)
    assert max(motion_errors(found, truth, centre)) < 0.2


def test_activation_is_not_taken_for_motion(rng, monkeypatch):
    series, affine, truth, centre = moved_real_epi(rng, 1, limit=0)
    series[64:, :35, :, 1] *= 1.1
    grid = Grid(series.shape[:3], affine)
    robust = max(motion_errors(motion.estimate_motion(series, grid, 0), truth, centre))
    monkeypatch.setattr(motion, "_ROBUST_SD", 1e6)
    least_squares = max(motion_errors(motion.estimate_motion(series, grid, 0), truth, centre))
    assert robust < min(0.05, least_squares / 2)


def test_a_blank_volume_does_not_spoil_the_next(rng):
    series, affine, truth, centre = moved_real_epi(rng, 2)
    series[..., 1] = 0
    found = motion.estimate_motion(series, Grid(series.shape[:3], affine), 0)
    assert np.isfinite(found).all()
    assert max(motion_errors(found[2:], truth[2:], centre)) < 0.2


def test_parameters_are_millimetres_and_radians_about_the_centre():
    centre = np.array([10.0, -40, 25])
    matrix = rigid(np.array([1, 2, 3]), [0, 0, 5], centre)
    parameters = motion.rigid_parameters(matrix[None], centre)[0]
    assert np.allclose(parameters, [1, 2, 3, 0, 0, np.radians(5)])
    assert np.allclose(motion.rigid_matrix(parameters, centre), matrix)


def test_a_real_five_slice_run_comes_to_no_harm(shared):
    image = nib.load(shared / "data/epi/audiovisual_bold.nii.gz")
    series, grid = image.get_fdata(dtype="f4"), Grid(image.shape[:3], image.affine)
    brain = series.mean(axis=3) > 0.4 * np.percentile(series, 98)
    realigned = realign(series, grid)
    after, in_view = corrected(series, realigned, voxel_centres(grid)[brain])
    before = series[brain].T

    assert in_view.all()
    assert max(motion_errors(realigned.matrices, np.eye(4), voxel_centres(grid)[brain].mean(axis=0))) < 0.3
    assert np.median(after.std(axis=0) / before.std(axis=0)) < 1.01
    seconds = 3.0 * np.arange(series.shape[3])
    for period in (60, 90):  # visual and auditory
        waves = np.column_stack([f(2 * np.pi * seconds / period) for f in (np.sin, np.cos)] + [seconds**0])
        fits = [1 - np.linalg.lstsq(waves, v)[1] / (len(v) * v.var(axis=0)) for v in (before, after)]
        active = np.argsort(fits[0] + fits[1])[-100:]
        assert fits[0][active].mean() > 0.4
        assert fits[1][active].mean() > 0.98 * fits[0][active].mean()
