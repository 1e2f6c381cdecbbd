"""A folder that the first release took through both levels, met by a release whose methods have moved on.

The archive has a simulated study of four with its results, and in ``later`` a fifth subject.
"""

import json
import shutil
import tarfile
from pathlib import Path

import pytest
from studies import call, summary, warps, written

from bids_fnorm.workflow import corrections


@pytest.fixture
def released(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("format-1-both-levels.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    for kind in ("template", "model"):
        results, texts = corrections.CORRECTIONS[kind]
        monkeypatch.setitem(corrections.CORRECTIONS, kind, (results, (*texts, f"a fault in the {kind}")))
        monkeypatch.setitem(corrections.REVISIONS, kind, len(texts) + 2)
    return tmp_path / "bids", tmp_path / "out"


def redone(out, before):
    return {path.name for path, time in written(out).items() if before.get(path) != time}


def revisions(out, pattern):
    return {
        json.loads(path.read_text()).get("revision", 1) for path in out.glob(f"logs/records/{pattern}.json")
    }


@pytest.mark.parametrize("level", ["participant1", "participant", "group"])
def test_with_nothing_to_add_nothing_changes_and_the_corrections_are_named(released, capsys, level):
    before = written(released[1])
    assert call(*released, level) == 0
    assert written(released[1]) == before
    said = capsys.readouterr().err
    assert all(words in said for words in ("a fault in the template", "a fault in the model", "--overwrite"))


def test_a_new_subject_first_brings_everyone_up_to_date_and_keeps_the_warps(released, capsys):
    root, out = released
    before = written(out)
    shutil.copytree(root.parent / "later", root, dirs_exist_ok=True)
    assert call(root, out, "participant", "--participant-label", "05") == 0
    assert "redone for everyone" in capsys.readouterr().err
    assert revisions(out, "model-*") == {corrections.REVISIONS["model"]}
    assert "sub-02_task-oddball_contrast-target_desc-after_stat-t_statmap.nii.gz" in redone(out, before)
    assert (out / "group.html").exists(), "the group's results stay until the group level replaces them"
    assert call(root, out, "group") == 0
    assert summary(out)["subjects"] == ["01", "02", "03", "04", "05"]
    assert {name[:6] for name in redone(out, before) if "xfm" in name or name.startswith("tpl-")} == {
        "sub-05"
    }
    assert revisions(out, "template") == {1}


def test_group_results_never_outlive_the_maps_that_they_were_made_from(released):
    root, out = released
    before = written(out)
    next(out.glob("sub-01/func/*contrast-target_desc-after_stat-z*.nii.gz")).unlink()
    assert call(root, out, "participant") == 0
    assert call(root, out, "group") == 0
    assert "task-oddball_contrast-target_desc-after_stat-t_statmap.nii.gz" in redone(out, before)


def test_overwrite_redoes_the_template_and_warps_once(released, capsys):
    root, out = released
    before = written(out)
    assert call(root, out, "participant", "--overwrite") == 0
    assert (
        sum("to-fnorm" in name and name.endswith(".nii.gz") for name in redone(out, before))
        == len(warps(out))
        == 4
    )
    assert revisions(out, "template") == {corrections.REVISIONS["template"]}
    before, _ = written(out), capsys.readouterr()
    assert call(root, out, "participant", "--overwrite") == 0
    assert written(out) == before
    assert "newer method" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("group/summary.json", "FormatVersion"),
        ("logs/settings.json", "FormatVersion"),
        ("logs/records/warp-03.json", "FormatVersion"),
        ("logs/records/warp-03.json", "revision"),
        ("tpl-fnorm/template.json", "FormatVersion"),
        ("sub-03/func/sub-03_task-oddball_desc-after_reduction.json", "FormatVersion"),
    ],
)
def test_what_a_later_release_stored_is_refused_by_name(released, capsys, name, key):
    path = released[1] / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: 99}))
    assert call(*released, "group") == 65
    said = capsys.readouterr().err
    assert path.name in said and "Upgrade" in said


def test_a_damaged_template_is_not_rebuilt_by_a_newer_method_under_the_old_warps(released, capsys):
    (released[1] / "tpl-fnorm/networks.tsv").unlink()
    before = written(released[1])
    assert call(*released, "group1") == 64
    assert "tpl-fnorm" in capsys.readouterr().err
    assert written(released[1]) == before
