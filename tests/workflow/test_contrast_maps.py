"""Leaving out contrast maps, and what the report then says."""

import json

import nibabel as nib
import numpy as np
import pytest
from studies import call, summary, written

GLM = ("group", "--analyses", "glm")


@pytest.fixture
def maps(tmp_path, rng):
    for subject in range(1, 10):
        path = tmp_path / f"maps/sub-0{subject}/pain/con_0001.nii"
        path.parent.mkdir(parents=True)
        nib.save(nib.Nifti1Image(rng.normal(1, 1, (8, 8, 8)).astype("f4"), np.diag([4, 4, 4, 1])), path)
    return tmp_path / "maps", tmp_path / "out"


def test_a_faulty_map_is_refused_with_the_exclude_that_leaves_it_out(maps, capsys):
    (maps[0] / "sub-06/pain/con_0001.nii").write_text("no image")
    assert call(*maps, *GLM) == 65
    assert "--exclude sub-06_task-pain_contrast-con0001" in capsys.readouterr().err
    assert call(*maps, *GLM, "--exclude", "sub-06", "--participant-label", "06") == 18
    assert call(*maps, *GLM, "--exclude", "sub-06_task-pain_contrast-con0001") == 0
    assert "06" not in summary(maps[1])["subjects"]
    assert [(one["subject"], one["why"]) for one in summary(maps[1])["left_out"]] == [
        ("06", "it is named by --exclude")
    ]


@pytest.mark.parametrize("subject", ["01", "09"])
def test_the_report_names_a_map_that_takes_half_the_brain(maps, subject):
    path = maps[0] / f"sub-{subject}/pain/con_0001.nii"
    nib.save(
        nib.Nifti1Image(np.repeat([0, 1], 256).reshape(8, 8, 8).astype("f4"), nib.load(path).affine), path
    )
    assert call(*maps, *GLM) == 0
    assert f"that of sub-{subject}_task-pain_contrast-con0001" in (maps[1] / "group.html").read_text()


@pytest.mark.parametrize("is_earlier", [True, False])
def test_levels_redo_a_result_unless_an_earlier_release_ignored_them(maps, is_earlier):
    rows = [f"sub-0{n}\t{'ab'[n % 2]}\t{n % 3 + 1}" for n in range(1, 10)]
    (maps[0] / "participants.tsv").write_text("\n".join(["participant_id\tgroup\tsite", *rows]))
    assert call(*maps, *GLM, "--covariates", "site") == 0
    if is_earlier:
        record = maps[1] / "logs/records/group-glm.json"
        record.write_text(json.dumps(json.loads(record.read_text()) | {"revision": 1}))
    (maps[0] / "participants.json").write_text(
        json.dumps({"site": {"Levels": {"1": "A", "2": "B", "3": "C"}}})
    )
    before = written(maps[1])
    assert call(*maps, "group") == 0
    assert (written(maps[1]) == before) == is_earlier


def test_rest_task_may_still_come_before_the_folders(maps):
    assert call("--rest-task", "rest", *maps, *GLM, "--dry-run") == 0


def test_corrected_names_of_an_atlas_reach_the_cluster_tables(maps, tmp_path):
    atlas = tmp_path / "atlas.nii"
    nib.save(nib.Nifti1Image(np.ones((8, 8, 8), "u1"), np.diag([4, 4, 4, 1])), atlas)
    for name in ("Mistaken", "Corrected"):
        atlas.with_suffix(".tsv").write_text(f"index\tname\n1\t{name}\n")
        assert call(*maps, *GLM, "--atlas", atlas, "--permutations", 0) == 0
        assert name in next(maps[1].glob("group/*_clusters.tsv")).read_text()


def test_the_methods_count_those_who_were_tested(maps):
    rows = [f"sub-0{n}\t{'ab'[n % 2]}\t{20 + n**2 if n > 1 else 'n/a'}" for n in range(1, 10)]
    (maps[0] / "participants.tsv").write_text("\n".join(["participant_id\tgroup\tage", *rows]))
    assert call(*maps, *GLM, "--covariates", "age", "--permutations", 0) == 0
    page = (maps[1] / "group.html").read_text()
    assert all(words in page for words in ("everyone (n = 8)", "each group (n = 4)", "(a minus b; n = 8)"))
    assert "Of these, 1 had data left out" in page


def test_naming_the_space_later_redoes_what_took_it_for_an_adults(maps, capsys):
    assert call(*maps, *GLM, "--permutations", 0) == 0
    assert call(*maps, *GLM, "--space", "MNIInfant") == 64
    assert "MNIInfant" in capsys.readouterr().err
    assert call(*maps, *GLM, "--space", "MNIInfant", "--overwrite") == 0
    assert "AAL is not used" in capsys.readouterr().err
    assert summary(maps[1])["space"] == "MNIInfant"
    assert call(*maps, *GLM) == 0
