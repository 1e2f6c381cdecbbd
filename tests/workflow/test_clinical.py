"""Patients against controls through the command line: a simulated study, and real contrast maps alone."""

import itertools
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_fnorm.cli.main import main
from bids_fnorm.formats.files import read_json
from bids_fnorm.simulation.activity import COUPLED
from bids_fnorm.simulation.study import write_study


def table(out, name):
    return pd.read_csv(out / "group" / f"{name}.tsv", sep="\t")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clinical")
    write_study(folder / "bids", subjects=14, voxel_mm=10.0, rest_volumes=80, task_volumes=120)
    options = ["--nprocs", "1", "--n-components", "14", "--icasso-runs", "2", "--regularization", "4"]
    options += ["--covariates", "age", "--fnc-remove-evoked"]
    assert main([str(folder / "bids"), str(folder / "out"), "group", *options]) == 0
    return folder / "out"


def test_every_analysis_reaches_the_summary_and_the_report(out):
    analyses = read_json(out / "group/summary.json")["analyses"]
    assert {analyses[name]["status"] for name in ("glm", "fnc", "classify", "jica")} == {"done"}
    page = (out / "group.html").read_text()
    for text in ("Group maps", "Network connectivity", "uncorrected (as published)", "Joint component"):
        assert text in page
    assert "adjusted for age (as a linear trend)" in page
    assert table(out, "glm/tests").query("test == 'difference'")["dof"].between(5, 11).all()
    own, everyone = (
        read_json(next(out.glob(f"{folder}/*contrast-target_desc-after_stat-effect_statmap.json")))
        for folder in ("sub-01/func", "group")
    )
    assert (
        own["EffectUnits"]
        == everyone["EffectUnits"]
        == "percent of the voxel's mean per unit of the regressor"
    )
    assert own["EffectToPeak"] == everyone["EffectToPeak"]


@pytest.mark.parametrize("task", ["oddball", "nback"])
def test_the_planted_coupling_is_the_strongest_difference_and_has_its_sign(out, task):
    for _, pairs in table(out, f"fnc/task-{task}_pairs").groupby("arm"):
        strongest = pairs.loc[pairs["p"].idxmin()]
        assert {strongest["name_a"], strongest["name_b"]} == set(COUPLED)
        assert strongest["difference"] > 0.4


def test_the_planted_joint_pattern_separates_the_groups(out):
    tests = table(out, "jica/tests")
    assert tests.groupby("arm")["t"].max().min() > 4 and tests.groupby("arm")["q"].min().max() < 0.05
    assert len(table(out, "jica/desc-after_loadings")) == 14


def test_contrast_maps_alone_with_groups(shared, tmp_path):
    dataset, out = tmp_path / "maps", tmp_path / "out"
    for path in (shared / "data/contrasts30").rglob("*.*"):
        link = dataset / path.relative_to(shared / "data/contrasts30")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(path)
    first = np.arange(30) % 3 == 0
    people = {"participant_id": [f"sub-{n:02d}" for n in range(1, 31)], "group": np.where(first, "a", "b")}
    pd.DataFrame(people)[::-1].to_csv(dataset / "participants.tsv", sep="\t", index=False)

    options = ["--analyses", "jica", "--jica-components", "3", "--nprocs", "1"]
    assert main([str(dataset), str(out), "group", *options]) == 0
    loadings = table(out, "jica/desc-before_loadings").set_index("participant_id")
    assert loadings.shape == (30, 3) and not (out / "group/jica/desc-after_loadings.tsv").exists()
    expected = stats.ttest_ind(loadings[first], loadings[~first], equal_var=False)
    np.testing.assert_allclose(table(out, "jica/tests")["t"], expected.statistic, rtol=1e-5)


def test_maps_alone_name_who_lacks_one_and_take_the_atlas_of_their_own_space(tmp_path, rng, monkeypatch):
    affine = nib.affines.from_matvec(8 * np.eye(3), [-44, -44, -44])

    def save(path, values):
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(values.astype("f4"), affine), path)

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    for space in ("MNI152NLin6Asym", "MNI152NLin2009cAsym"):
        stem = f"{tmp_path}/tpl-{space}/tpl-{space}_atlas-Own_dseg"
        save(Path(f"{stem}.nii.gz"), np.ones((12, 12, 12)))
        Path(f"{stem}.tsv").write_text(f"index\tname\n1\t{space}\n")
    for subject, task in set(itertools.product("123456", "ab")) - {("3", "b")}:
        name = f"sub-{subject}_task-{task}_space-MNI152NLin6Asym_contrast-c_stat-effect_statmap.nii.gz"
        save(tmp_path / f"maps/sub-{subject}" / name, rng.laplace(size=(12, 12, 12)))

    out = tmp_path / "out"
    assert main([str(tmp_path / "maps"), str(out), "group", "--atlas", "Own", "--nprocs", "1"]) == 0
    assert set(table(out, "jica/desc-before_regions")["region"]) == {"MNI152NLin6Asym"}
    left_out = {
        (entry["subject"], entry["what"]) for entry in read_json(out / "group/summary.json")["left_out"]
    }
    assert left_out == {("3", "the contrast c of b"), ("3", "the joint ICA")}


def test_the_zeros_around_maps_on_another_grid_make_no_group_difference(tmp_path, rng):
    rows = ["participant_id\tgroup"]
    for number in range(16):
        affine = nib.affines.from_matvec(8 * np.eye(3), np.full(3, -48 + 3 * (number >= 9)))
        points = nib.affines.apply_affine(affine, np.moveaxis(np.indices((13, 13, 13)), 0, -1))
        values = (10 + 0.1 * rng.standard_normal((13, 13, 13))) * (np.linalg.norm(points, axis=-1) < 38)
        path = tmp_path / f"maps/sub-{number}/sub-{number}_task-a_contrast-c_stat-effect_statmap.nii.gz"
        path.parent.mkdir(parents=True)
        nib.save(nib.Nifti1Image(values.astype("f4"), affine), path)
        rows.append(f"sub-{number}\t{'ab'[number >= 9]}")
    (tmp_path / "maps/participants.tsv").write_text("\n".join(rows))
    assert (
        main([str(tmp_path / "maps"), str(tmp_path / "out"), "group", "--analyses", "glm", "--nprocs", "1"])
        == 0
    )

    def difference(stat):
        return nib.load(next(tmp_path.glob(f"out/group/glm/*aMinusB*stat-{stat}_statmap.nii.gz"))).get_fdata()

    tested = difference("dof") > 0
    assert tested.sum() > 300 and np.abs(difference("effect")).max() < 0.2
    p = 2 * stats.t.sf(np.abs(difference("t")[tested]), difference("dof")[tested])
    np.testing.assert_allclose(difference("q")[tested], stats.false_discovery_control(p), rtol=1e-4)
    assert np.mean(p < 0.05) < 0.08
