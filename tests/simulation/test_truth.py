import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import ndimage

from bids_fnorm.formats.itk import write_field
from bids_fnorm.simulation.lifelike import Lifelike
from bids_fnorm.simulation.study import write_study

VOXEL_MM = 10


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    sizes = {"subjects": 12, "voxel_mm": VOXEL_MM, "rest_volumes": 0, "task_volumes": 30}
    return write_study(tmp_path_factory.mktemp("lifelike"), misalignment_mm=7, lifelike=Lifelike(), **sizes)


def scaled(truth, factor, shift_mm=0.0):
    return {subject: factor * field + shift_mm for subject, field in truth.warps.items()}


@pytest.mark.parametrize(("factor", "left"), [(1, 0), (0.5, 0.5), (0, 1), (-1, 2)])
def test_the_error_is_what_the_fields_leave(truth, factor, left):
    planted = truth.error_mm(truth.unwarped())
    assert planted == pytest.approx(7, rel=0.15)
    assert truth.error_mm(scaled(truth, factor)) / planted == pytest.approx(left, abs=1e-5)


def test_a_few_subjects_can_be_scored_alone(truth):
    assert (
        truth.error_mm({"03": truth.warps["03"]}, ["03"])
        < 1
        < truth.error_mm({"03": truth.warps["04"]}, ["03"])
    )
    with pytest.raises(KeyError):
        truth.error_mm({"03": truth.warps["03"]})


def test_true_warps_add_voxels_and_opposite_ones_lose_them(truth):
    opposite, none, true = (truth.active_voxels(scaled(truth, factor)) for factor in (-1, 0, 1))
    assert 1.2 * opposite < none < true / 1.2


def test_a_warp_that_everyone_shares_earns_nothing(truth):
    shared = scaled(truth, 0, truth.warps["01"])
    assert truth.error_mm(shared) == pytest.approx(truth.error_mm(truth.unwarped()))
    assert truth.active_voxels(shared) == truth.active_voxels(truth.unwarped())


def test_the_scores_are_those_of_the_independent_scorer(truth, shared, tmp_path, rng):
    found = {s: 0.6 * field + rng.normal(1, 1, 3) for s, field in truth.warps.items()}
    for subject, field in found.items():
        write_field(
            tmp_path / f"sub-{subject}/sub-{subject}_to-fnorm_mode-image_xfm.nii.gz", field, truth.grid
        )
    sigma = 6 / np.sqrt(8 * np.log(2)) / VOXEL_MM
    np.savez(
        tmp_path / "truth.npz",
        subjects=[f"sub-{subject}" for subject in found],
        affine=truth.grid.affine,
        mask=truth.mask,
        active=truth.mask,
        networks=np.moveaxis(truth.networks, -1, 0),
        warps=np.moveaxis(list(truth.warps.values()), -1, 1) / VOXEL_MM,
        responses=[ndimage.gaussian_filter(response, sigma) for response in truth.responses.values()],
    )
    words = [sys.executable, shared / "tools/score.py", "simulated", tmp_path, tmp_path]
    theirs = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    for arm, fields in {"before": truth.unwarped(), "after": found}.items():
        assert truth.error_mm(fields) == pytest.approx(theirs[f"error_{arm}_mm"], abs=1e-3)
        assert truth.active_voxels(fields) == theirs[f"voxels_{arm}"]


def test_the_recorded_response_is_the_one_in_the_run(tmp_path):

    sizes = {"subjects": 2, "voxel_mm": 12, "rest_volumes": 0, "task_volumes": 1200, "misalignment_mm": 0}
    truth = write_study(tmp_path, lifelike=Lifelike(), **sizes)
    events = pd.read_csv(tmp_path / "sub-01/func/sub-01_task-oddball_events.tsv", sep="\t")
    design = make_first_level_design_matrix(2.0 * np.arange(1200) + 1, events, "spm", "polynomial")[2:]
    series = nib.load(next(tmp_path.rglob("sub-01_task-oddball*bold.nii.gz"))).get_fdata()[truth.mask, 2:].T
    effect = np.linalg.lstsq(design, 100 * series / series.mean(axis=0), rcond=None)[0][
        design.columns.get_loc("target")
    ]
    own, other = (np.corrcoef(effect, truth.responses[s][truth.mask])[0, 1] for s in ("01", "02"))
    assert own > max(0.85, other + 0.15)
