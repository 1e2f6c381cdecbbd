import shlex

import pytest
from inputs.tiny_dataset import Tiny, put, put_image

from bids_fnorm.errors import FnormError, NoMatchError, UsageError


def names(study):
    return {run.name for run in study.runs}


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("sub-01_task-gng_run-2", {"sub-01_task-gng_run-02"}),
        ("run-02_sub-01", {"sub-01_task-gng_run-02"}),
        ("sub-01_task-gng_run-02_space-X_desc-preproc_bold.nii.gz", {"sub-01_task-gng_run-02"}),
        ("sub-02", {"sub-02_task-rest", "sub-02_task-gng"}),
        ("sub-01_task-gng", {"sub-01_task-gng", "sub-01_task-gng_run-02", "sub-01_task-gng_run-20"}),
    ],
)
def test_runs_are_matched_by_entities_and_accounted_for(tiny, pattern, gone):
    everything = names(tiny.add("sub-01_task-gng_run-02", "sub-01_task-gng_run-20").check())
    study = tiny.check(exclude=pattern)
    assert everything - names(study) == gone == {one.name for one in study.unused}
    assert {entry.what for entry in study.left_out if "--exclude" in entry.why} == {
        f"the run {n}" for n in gone
    }


def test_two_spellings_that_are_two_runs_are_told_apart(tiny):
    study = tiny.add("sub-01_task-gng_run-01", "sub-01_task-gng_run-1").check(exclude="sub-01_run-1")
    assert [one.name for one in study.unused] == ["sub-01_task-gng_run-1"]


def test_a_pattern_must_be_entities_and_match(tiny):
    with pytest.raises(NoMatchError, match=r"matches nothing.*sub-01_task-gng, sub-01_task-rest"):
        tiny.check(exclude="sub-01_task-go")
    with pytest.raises(NoMatchError, match="leaves no run"):
        tiny.check(exclude=("sub-01", "sub-02"))
    for text in ("01", "sub-01,sub-02", "sub-01_sub-02", "desc-preproc", "sub-*"):
        with pytest.raises(UsageError, match="entities joined by _"):
            tiny.check(exclude=text)


def test_a_refusal_gives_the_exclude_that_ends_it(tiny):
    tiny.add("sub-01_task-gng_run-2", "sub-02_task-gng_run-2")
    tiny.confounds("sub-01_task-gng_run-2").unlink()
    put_image(tiny.bold("sub-02_task-gng_run-2"), (3, 4, 2))
    put(tiny.add("sub-03_task-rest").bold("sub-03_task-rest"), "not an image")
    with pytest.raises(FnormError) as raised:
        tiny.check(exclude="sub-03")
    advice = shlex.split(str(raised.value).rpartition("--exclude")[2])
    assert advice == ["sub-03", "sub-01_task-gng_run-2", "sub-02_task-gng_run-2"]
    assert len(tiny.check(exclude=advice).runs) == 4


def test_runs_that_were_not_selected_are_accounted_for(tiny):
    tiny.add("sub-01_task-other", "sub-03_task-gng")
    reasons = {one.name: one.why for one in tiny.check(task="gng", fit_on="rest").unused}
    assert reasons.keys() == {"sub-01_task-other", "sub-03_task-gng"}
    assert "--task" in reasons["sub-01_task-other"] and "--fit-on all" in reasons["sub-03_task-gng"]


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({}, "sub-01"),
        ({"session_label": ["pre", "post"]}, "sub-01"),
        ({"session_label": ["pre"]}, "sub-01_ses-pre"),
        ({"exclude": ["ses-post"]}, "sub-01_ses-pre"),
        ({"exclude": ["ses-post", "ses-pre_run-1"]}, "sub-01_ses-pre_run-2"),
    ],
)
def test_what_is_left_out_does_not_come_back_in_a_pooled_contrast_map(tmp_path, options, used):
    maps = Tiny(tmp_path / "maps", tmp_path / "maps")
    parts = ("", "_ses-pre", "_ses-post", "_ses-pre_run-1", "_ses-pre_run-2")
    tail = "task-pain_contrast-heat_stat-effect_statmap.nii"
    for stem in (f"sub-01{part}" for part in parts):
        put_image(maps.path(stem, tail), (2, 2, 2))
    assert [one.path.name for one in maps.look(**options).maps] == [f"{used}_{tail}"]
