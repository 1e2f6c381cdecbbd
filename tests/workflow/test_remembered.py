"""The output folder remembers: what is inherited, what is refused, and what is done again."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import QUICK, call, largest_difference, summary, warps, written

from bids_fnorm.simulation.study import write_study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A study of six, of whom the last is kept aside, with the results of the other five."""
    folder = tmp_path_factory.mktemp("finished")
    write_study(folder / "all", subjects=6, voxel_mm=10)
    shutil.copytree(folder / "all", folder / "bids", ignore=shutil.ignore_patterns("sub-06"))
    assert (
        call(folder / "bids", folder / "out", "group", *QUICK, "--regularization", 1, "--smoothing-fwhm", 8)
        == 0
    )
    return folder


@pytest.fixture
def study(finished, tmp_path):
    """A copy elsewhere, whose files all have new times."""
    return [
        shutil.copytree(finished / name, tmp_path / name, copy_function=shutil.copy)
        for name in ("bids", "out")
    ]


def changed(out, before):
    return {path.name for path, time in written(out).items() if before.get(path) != time} - {
        "dataset_description.json"
    }


def test_a_repeated_call_inherits_and_writes_nothing(study):
    before = written(study[1])
    shutil.rmtree(study[1] / ".work")
    assert call(*study, "group") == 0
    assert changed(study[1], before) == set()


def test_a_conflicting_setting_is_refused_by_name(study, capsys):
    before = written(study[1])
    assert call(*study, "participant", "--smoothing-fwhm", 4) == 64
    assert "--smoothing-fwhm was 8.0 and is now 4.0" in capsys.readouterr().err
    assert call(*study, "group") == 0
    assert changed(study[1], before) == set()


def test_overwrite_redoes_only_what_depends_on_the_change(study, tmp_path):
    root, out = study
    before = written(out)
    assert (
        call(root, out, "participant", "--regularization", 8, "--overwrite", "--participant-label", "02") == 0
    )
    assert list(warps(out)) == ["02"] and not (out / "group.html").exists()
    assert call(root, out, "participant") == 0
    assert "series.npz" not in changed(out, before)
    assert (
        call(root, tmp_path / "fresh", "participant", *QUICK, "--regularization", 8, "--smoothing-fwhm", 8)
        == 0
    )
    assert largest_difference(out, tmp_path / "fresh") == 0


@pytest.mark.parametrize("pattern", ["sub-03_task-oddball*_events.tsv", "sub-03_task-oddball*_bold.nii.gz"])
def test_a_changed_input_is_never_mixed_with_old_results(study, capsys, pattern):
    root, out = study
    path, before = next(root.rglob(pattern)), written(out)
    shutil.copy(next(root.rglob(pattern.replace("03", "04"))), path)
    assert call(root, out, "group") == 64
    assert path.name in capsys.readouterr().err
    assert call(root, out, "group", "--overwrite") == 0
    redone = changed(out, before)
    assert "sub-03_task-oddball_contrast-target_desc-after_stat-t_statmap.nii.gz" in redone
    assert not [name for name in redone if "xfm" in name or name.startswith("sub-04")]


def test_changed_groups_are_refused_and_then_change_only_the_group_level(study, capsys):
    root, out = study
    table, before = pd.read_csv(root / "participants.tsv", sep="\t"), written(out)
    table.assign(group=table["group"][::-1].to_numpy()).to_csv(
        root / "participants.tsv", sep="\t", index=False
    )
    assert call(root, out, "group") == 64
    assert "participants.tsv" in capsys.readouterr().err
    assert call(root, out, "group", "--overwrite") == 0
    assert not [name for name in changed(out, before) if name.startswith("sub-")]


def test_contrasts_and_analyses_are_added_without_new_warps(study):
    root, out = study
    before = written(out)
    assert call(root, out, "group", "--contrast", "odd=target - standard", "--analyses", "ica") == 0
    assert not [name for name in changed(out, before) if "xfm" in name or "_bold." in name]
    for contrast in ("odd", "target"):
        assert (out / f"group/task-oddball_contrast-{contrast}_desc-after_stat-t_statmap.nii.gz").exists()
    assert [summary(out)["analyses"][name]["status"] for name in ("glm", "ica")] == ["done", "done"]
    assert call(root, out, "group", "--contrast", "odd=standard - target") == 64


def test_a_second_task_is_added_and_a_subset_of_subjects_is_no_conflict(study):
    assert call(*study, "group", "--task", "nback", "--participant-label", "01", "02", "03") == 0
    assert summary(study[1])["subjects"] == ["01", "02", "03"]
    assert {path.name.split("_")[0] for path in study[1].glob("group/task-*")} == {
        "task-oddball",
        "task-nback",
    }


@pytest.mark.parametrize("fault", [MemoryError, KeyboardInterrupt])
def test_an_analysis_cut_short_leaves_nothing_that_is_trusted(study, monkeypatch, fault):
    from bids_fnorm.analyses.task_ica import analysis as ica

    def cut_short(cohort, options, whole=ica.run):
        whole(cohort, options)
        raise fault

    with monkeypatch.context() as patch:
        patch.setattr(ica, "run", cut_short)
        assert call(*study, "group", "--analyses", "ica", "fnc") != 0
    if fault is MemoryError:
        assert call(*study, "group") == 0
        assert summary(study[1])["analyses"]["fnc"]["status"] == "done"
    else:
        assert call(*study, "group", "--analyses", "glm") == 0
    assert bool(list(study[1].glob("group/*/*_ic-*"))) == (fault is MemoryError)


def test_a_job_that_finds_the_template_already_discarded_takes_the_new_members(study, monkeypatch):
    from bids_fnorm.workflow import planning

    options = ("--overwrite", "--template-label", "01", "02", "03", "04")

    def another_job_goes_first(plan):
        monkeypatch.undo()
        assert call(*study, "participant1", *options) == 0
        return []

    monkeypatch.setattr(planning, "option_problems", another_job_goes_first)
    assert call(*study, "group1", *options) == 0
    assert json.loads((study[1] / "tpl-fnorm/template.json").read_text())["Subjects"] == list(options[2:])


def test_a_template_brings_its_cleaning_and_has_no_tuning_that_it_did_not_run(study, tmp_path):
    root, out = study
    assert call(root, tmp_path / "new", "group1", "--template", out, "--regularization", "auto") == 64
    assert call(root, tmp_path / "new", "group1", "--template", out) == 0
    described = json.loads((tmp_path / "new/dataset_description.json").read_text())
    assert described["GeneratedBy"][0]["Settings"]["smoothing_fwhm"] == 8


def test_a_later_subject_is_warped_to_the_existing_template(study, finished):
    _, out = study
    before = written(out)
    assert call(finished / "all", out, "group") == 0
    assert summary(out)["subjects"][-1] == "06"
    assert np.abs(warps(out)["06"]).max() > 1
    assert not [name for name in changed(out, before) if name.startswith(("tpl-", "sub-01"))]


def test_outputs_that_share_a_work_dir_do_not_share_working_files(study, finished, tmp_path):
    shared = ("--work-dir", tmp_path / "work", *QUICK, "--regularization", 1)
    assert call(study[0], tmp_path / "a", "participant1", *shared, "--smoothing-fwhm", 8) == 0
    assert call(study[0], tmp_path / "b", "participant1", *shared, "--confounds", "none") == 0
    assert call(study[0], tmp_path / "a", "participant") == 0
    assert largest_difference(tmp_path / "a", finished / "out") == 0


def test_a_deleted_result_is_made_again(study):
    path = next(study[1].glob("sub-02/func/*to-fnorm*.nii.gz"))
    content = path.read_bytes()
    path.unlink()
    shutil.rmtree(study[1] / ".work")
    assert call(*study, "participant") == 0
    assert path.read_bytes() == content


@pytest.mark.parametrize("task", ["rest", "oddball"])
def test_one_subjects_failure_is_named_and_spares_the_others(study, tmp_path, capsys, task):
    path = next(study[0].rglob(f"sub-03_task-{task}*_bold.nii.gz"))
    content = bytearray(path.read_bytes())
    content[-3000:-1000] = bytes(2000)  # only reading to the end shows this
    path.write_bytes(content)
    assert call(study[0], tmp_path / "new", "group", *QUICK, "--regularization", 1) == 1
    assert path.name in capsys.readouterr().err.splitlines()[-1]
    found = summary(tmp_path / "new")
    assert found["subjects"] == ["01", "02", "04", "05"]
    assert [entry["subject"] for entry in found["left_out"]] == ["03"]
    assert not list((tmp_path / "new").glob("sub-03/func/*_bold.nii.gz"))


def test_a_dry_run_tells_and_writes_nothing(study, tmp_path, capsys):
    assert call(study[0], tmp_path / "new", "group", "--dry-run") == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("5 subjects", "normalize: 5", "Memory", "Disk", "target"))
    assert "control (3 subjects) minus patient (2 subjects)" in said
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["everything"], 17, "participant1"),
        (["group", "--n-components", "many"], 64, "mdl"),
        (["group", "--regularization", "nan"], 64, "auto"),
        (["group", "--participant-label", "99"], 18, "05"),
        (["group", "--networks", "audible"], 18, "auditory"),
        (["group", "--template-label", "01", "02"], 64, "--template DIR"),
        (["group", "--template", "nowhere"], 66, "template.json"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(study, tmp_path, capsys, arguments, code, words):
    assert call(study[0], tmp_path / "new", *arguments) == code
    assert words in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_another_dataset_is_never_written_over(study):
    root, _ = study
    before = written(root)
    assert [
        call(root, folder, "group") for folder in (root, root / "derivatives/fmriprep", root / "sub-01")
    ] == [64] * 3
    assert written(root) == before


def test_a_record_cannot_reach_outside_its_folder(study, tmp_path):
    path, bystander = study[1] / "logs/records/group-report.json", tmp_path / "bystander"
    bystander.write_text("mine")
    record = json.loads(path.read_text())
    record["files"]["out"] += ["../bystander", str(bystander)]
    path.write_text(json.dumps(record | {"id": "stale"}))
    assert call(*study, "group") == 0
    assert bystander.read_text() == "mine"


def test_a_template_that_is_newer_or_broken_is_refused(study, tmp_path, capsys):
    root, out = study
    path = out / "tpl-fnorm/tpl-fnorm_desc-template_components.nii.gz"
    nib.save(nib.load(path).slicer[..., :2], path)
    assert call(root, tmp_path / "new", "participant", "--template", out) == 65
    assert "do not fit together" in capsys.readouterr().err
    path = out / "tpl-fnorm/template.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": 99}))
    assert call(root, tmp_path / "new", "participant", "--template", out) == 65
    assert "Upgrade" in capsys.readouterr().err


def test_no_reduction_outlives_a_change_of_the_grids_orientation(finished, tmp_path, capsys):
    """The runs of 04 and 05 never change, and the grid keeps its size."""
    root, out = shutil.copytree(finished / "bids", tmp_path / "bids"), tmp_path / "out"

    def store_flipped(*subjects):
        for path in [path for subject in subjects for path in root.rglob(f"sub-{subject}_*.nii.gz")]:
            nib.save(nib.load(path).slicer[::-1], path)

    store_flipped("04", "05")
    assert call(root, out, "participant1", *QUICK, "--participant-label", "05") == 0
    store_flipped("01", "02", "03")
    assert call(root, out, "participant1", "--participant-label", "04") == 64
    assert "the analysis grid has changed" in capsys.readouterr().err
    assert call(root, out, "participant1", "--overwrite", "--participant-label", "05") == 0
    source = nib.load(next(root.rglob("sub-05_task-rest_*bold.nii.gz"))).get_fdata().mean(axis=3)
    np.testing.assert_allclose(np.load(out / ".work/sub-05/mean.npz")["mean"], source, atol=0.01)
