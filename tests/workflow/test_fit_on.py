"""Studies without rest, and with nothing else."""

import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import call, largest_difference, summary, warps, written

from bids_fnorm.simulation.study import write_study
from bids_fnorm.statistics.evoked import responses

OPTIONS = ("--n-components", 14, "--icasso-runs", 2, "--regularization", 1)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return write_study(
        tmp_path_factory.mktemp("tasks"), voxel_mm=9, rest_volumes=0, task_volumes=140, latency_s=1.5
    )


@pytest.fixture(scope="module")
def out(truth, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    assert call(truth.root, out, "group", *OPTIONS, "--analyses", "glm", "ica") == 0
    return out


def edited(path, change):
    image = nib.load(path)
    series = image.get_fdata(dtype="f4")
    change(series)
    nib.save(nib.Nifti1Image(series, image.affine), path)


def test_task_runs_give_the_planted_warps_and_a_verdict(truth, out):
    inside, found = truth.mask & (truth.networks.max(axis=3) > 0.25), warps(out)
    planted = np.array([field[inside] for field in truth.warps.values()])
    assert np.linalg.norm([field[inside] for field in found.values()] - planted) < 0.8 * np.linalg.norm(
        planted
    )
    said = summary(out)
    assert (said["fit_on"], said["verdict"]) == ("all", "improved")
    assert said["evoked"]["effect"]["low"] > 0 and len(said["evoked"]["conditions"]) == 4
    page = (out / "group.html").read_text()
    assert "Held out for the verdict" in page and "one-sample maps and their agreement are inflated" in page


def test_neither_held_out_volumes_nor_a_late_response_change_a_warp(truth, out, tmp_path, rng):
    root = shutil.copytree(truth.root, tmp_path / "bids")
    runs = pd.read_csv(out / "group/runs.tsv", sep="\t")
    assert set(runs["held_out_volumes"]) == {0, 56}
    for path in root.rglob("*nback*_bold.nii.gz"):
        events = pd.read_csv(next(root.glob(f"{path.name[:6]}/func/*nback_events.tsv")), sep="\t")
        late = responses(events, 2.0 * np.arange(140) - 0.5)["2back"].to_numpy()
        where = np.roll(truth.networks[..., 0], rng.integers(-2, 3), axis=1)[..., None]
        edited(
            path,
            lambda series, added=15 * where * late: np.add(series, added * truth.mask[..., None], out=series),
        )
    for path in root.rglob("*oddball*_bold.nii.gz"):
        edited(path, lambda series: np.copyto(series[..., -56:], series[::-1, ..., -56:]))
    assert call(root, tmp_path / "out", "participant", *OPTIONS) == 0
    assert largest_difference(out, tmp_path / "out") < 0.1


def test_a_folder_keeps_what_it_was_fitted_to(truth, tmp_path, capsys):
    first = ("--task", "oddball", "--participant-label", "01", "--template-label", "01", "02", "03", "04")
    assert call(truth.root, tmp_path, "participant", *OPTIONS, *first) == 0
    before = written(tmp_path, "*_xfm.nii.gz")
    assert call(truth.root, tmp_path, "participant", "--task", "nback", "--participant-label", "01") == 0
    assert written(tmp_path, "*_xfm.nii.gz") == before
    assert "Held out for the verdict: all runs of nback" in capsys.readouterr().err
    assert call(truth.root, tmp_path, "participant", "--fit-on", "task") == 64
    assert "--overwrite" in capsys.readouterr().err


def test_a_template_and_a_papers_method_need_no_rest(truth, out, tmp_path):
    one = ("--participant-label", "02")
    assert call(truth.root, tmp_path / "a", "participant", "--template", out, *one) == 0
    assert (
        np.corrcoef(warps(tmp_path / "a")["02"][truth.mask].ravel(), warps(out)["02"][truth.mask].ravel())[
            0, 1
        ]
        > 0.8
    )
    assert call(truth.root, tmp_path / "b", "participant", *OPTIONS, "--method", "mfnorm", *one) == 0
    assert np.abs(warps(tmp_path / "b")["02"]).max() > 0.5


def test_real_rest_alone_is_judged_warped_and_compared_between_groups(shared, tmp_path):
    root = shutil.copytree(shared / "data/rest20", tmp_path / "bids", copy_function=shutil.copyfile)
    for folder in (root, *root.rglob("*/")):
        folder.chmod(0o755)
    for second in root.rglob("*heldout*_bold.nii.gz"):
        first = second.with_name(second.name.replace("heldout", "rest"))
        joined = np.concatenate([nib.load(path).get_fdata(dtype="f4") for path in (first, second)], axis=3)
        nib.save(nib.Nifti1Image(joined, nib.load(first).affine), first)
        second.unlink()
    assert call(root, tmp_path / "out", "group", "--group-column", "sex", "--analyses", "fnc") == 0
    found = summary(tmp_path / "out")
    assert (found["fit_on"], found["verdict"], found["evoked"]) == ("rest", "improved", None)
    assert "significant" in found["analyses"]["fnc"]["headline"]["rest"]
    assert len(list(tmp_path.glob("out/sub-*/func/*task-rest_space-fnorm_desc-preproc_bold.nii.gz"))) == 20
    assert len(list(tmp_path.glob("out/group/ica/task-rest_group-*_stat-[tq]_statmap.nii.gz"))) == 4


def test_responses_that_cannot_be_kept_from_the_fit_get_a_caution(truth, out, tmp_path):
    root = shutil.copytree(truth.root, tmp_path / "bids")
    for path in root.rglob("*nback*_events.tsv"):
        trials = {"onset": 3.0 * np.arange(90), "duration": 1, "trial_type": [f"t{n}" for n in range(90)]}
        pd.DataFrame(trials).to_csv(path, sep="\t", index=False)
    asked = ("--template", out, "--contrast", "nback:first=t1", "--analyses", "glm")
    assert call(root, tmp_path / "out", "group", *asked, "--participant-label", "01", "02", "03") == 0
    assert "saw responses that the task nback tests" in (tmp_path / "out/group.html").read_text()
    assert "too many conditions" not in (out / "group.html").read_text()


def test_a_slab_is_held_out_whole_and_the_wide_task_is_split(truth, tmp_path, capsys):
    root = shutil.copytree(truth.root, tmp_path / "bids")
    for path in root.rglob("*oddball*_mask.nii.gz"):
        edited(path, lambda mask: np.copyto(mask[:, :, 7:], 0))
    assert call(root, tmp_path / "out", "group", "--dry-run") == 0
    said = "".join(capsys.readouterr())
    assert "not fitted to sub-01_task-oddball" in said
    assert re.search("nback: .*fitted, with part held out.*\n.*oddball: [^f]*held out", said)
