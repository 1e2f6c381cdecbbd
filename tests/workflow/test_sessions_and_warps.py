"""A change between sessions and a trait that goes with the warps, both planted in runs."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import QUICK, call, summary, written

from bids_fnorm import Warp
from bids_fnorm.simulation.study import write_study

EARLIER_SIZE = {"control": 0.8, "patient": 0.4}  # of every fluctuation, against the later session


def split_into_sessions(root, truth):
    for path in [path for path in root.rglob("sub-*_task-oddball_*") if path.is_file()]:
        subject, rest = path.name.split("_", 1)
        for session in ("pre", "post"):
            copy = path.parents[1] / f"ses-{session}/func/{subject}_ses-{session}_{rest}"
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)
            if session == "pre" and rest.endswith("bold.nii.gz"):
                image, size = nib.load(path), EARLIER_SIZE[truth.groups[subject[4:]]]
                series = size * image.get_fdata() + (1 - size) * image.get_fdata().mean(axis=3, keepdims=True)
                nib.save(nib.Nifti1Image(series.astype("f4"), image.affine, image.header), copy)
        path.unlink()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, out = (tmp_path_factory.mktemp(name) for name in ("bids", "out"))
    truth = write_study(
        root, subjects=10, voxel_mm=10.0, misalignment_mm=7.0, rest_volumes=100, task_volumes=80
    )
    split_into_sessions(root, truth)
    growth = np.log([Warp(truth.grid, field).jacobian() for field in truth.warps.values()])
    within = np.abs(truth.networks).max(axis=3) > 0.5 * np.abs(truth.networks).max()
    voxel = np.unravel_index((growth.std(axis=0) * within).argmax(), within.shape)
    people = pd.read_csv(root / "participants.tsv", sep="\t").assign(size=growth[:, *voxel])
    people.to_csv(root / "participants.tsv", sep="\t", index=False)
    assert call(root, out, "participant", *QUICK, "--icasso-runs", "2", "--regularization", "1") == 0
    transforms = written(out, "*_xfm.*")
    options = ("--paired-sessions", "post", "pre", "--predictors", "size", "--permutations", "99")
    assert call(root, out, "group", *options) == 0
    assert written(out, "*_xfm.*") == transforms
    return out, voxel, people


def read(out, pattern):
    (path,) = out.glob(pattern)
    return nib.load(path).get_fdata()


@pytest.mark.parametrize("arm", ["before", "after"])
def test_the_planted_change_and_interaction_are_found(study, arm):
    out, _, people = study
    name = f"contrast-target_{{}}desc-{arm}_stat-effect_statmap.nii.gz"
    later = np.array([read(out, f"{s}/ses-post/func/*{name.format('')}") for s in people["participant_id"]])
    peak = np.unravel_index(later.mean(axis=0).argmax(), later.shape[1:])
    planted = {
        g: (1 - size) * later[people["group"] == g].mean(axis=0)[peak] for g, size in EARLIER_SIZE.items()
    }
    planted["controlMinusPatient"] = planted["control"] - planted["patient"]
    for group, change in planted.items():
        found = read(out, f"group/glm/*{name.format(f'group-{group}_sessions-postMinusPre_')}")
        assert found[peak] == pytest.approx(change, rel=0.02)
    assert read(out, f"group/glm/*target_sessions-postMinusPre_desc-{arm}_stat-pFWE*.gz")[peak] <= 0.05


def test_a_trait_that_goes_with_local_size_shows_in_the_warps(study):
    out, voxel, _ = study
    assert read(out, "group/warps/predictor-size_*stat-t_statmap.nii.gz")[voxel] > 3
    assert read(out, "group/warps/group-controlMinusPatient_*stat-pFWE_statmap.nii.gz").min() > 0.05
    assert summary(out)["analyses"]["warp_tests"]["status"] == "done"
    assert "Jacobian determinants" in (out / "group.html").read_text()
