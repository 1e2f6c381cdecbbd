import logging
import shutil

import numpy as np
import pytest
from inputs.tiny_dataset import EVENTS, MNI, Tiny, put, put_image

from bids_fnorm.errors import DataError, InvalidDatasetError, MissingInputError, NoMatchError, UsageError
from bids_fnorm.inputs.index import list_t1ws
from bids_fnorm.inputs.kinds import RawRuns


def names(study):
    return [run.name for run in study.runs]


def snapshot(folder):
    return {path: path.lstat().st_mtime_ns for path in (folder, *folder.rglob("*"))}


def test_the_three_ways_to_name_the_input_find_the_same(tiny, tmp_path):
    put(tiny.root / "participants.tsv", "participant_id\nsub-01\n")
    before = snapshot(tiny.root)
    studies = [tiny.check(), tiny.check(bids_dir=tiny.derived)]
    assert snapshot(tiny.root) == before
    nested = shutil.move(tiny.derived, tmp_path / "elsewhere/fmriprep")
    studies += [tiny.check(derivatives=(nested,)), tiny.check(derivatives=(tmp_path / "elsewhere",))]
    for study in studies:
        assert names(study) == ["sub-01_task-gng", "sub-01_task-rest", "sub-02_task-gng", "sub-02_task-rest"]
        assert study.analysed("02")[0].events == tiny.events("sub-02_task-gng")
        assert study.participants == tiny.root / "participants.tsv" and not study.left_out


def test_odd_folders_above_the_dataset_change_nothing(tmp_path):
    tiny = Tiny(tmp_path / "my données [1]/sub-study/x_task-a_acq-b").add("sub-01_task-rest")
    filters = put(tmp_path / "filter.json", {"bold": {"task": "rest", "acquisition": None, "subject": "01"}})
    assert names(tiny.check(bids_filter_file=filters)) == ["sub-01_task-rest"]


def test_names_from_every_version_of_fmriprep(empty):
    empty.add("sub-01_task-rest", space="space-MNIPediatricAsym_cohort-2_res-2")
    empty.add("sub-02_task-rest", space="space-MNIPediatricAsym+2")
    old = empty.confounds("sub-01_task-rest").rename(
        empty.path("sub-01_task-rest", "desc-confounds_regressors.tsv")
    )
    for space in (None, "MNIPediatricAsym", "MNIPediatricAsym:cohort-2", "MNIPediatricAsym+2"):
        study = empty.find(space=space)
        assert study.space == "MNIPediatricAsym+2" and study.subjects == ("01", "02")
    assert study.runs[0].confounds == old and all(run.mask for run in study.runs)
    assert study.runs[0].entities == {"sub": "01", "task": "rest"}


def test_one_standard_space_is_picked_or_the_choices_are_listed(empty, caplog):
    caplog.set_level(logging.INFO)
    empty.add("sub-01_task-rest", space="space-T1w")
    put(empty.path("sub-01_task-rest", "space-fsLR_den-91k_bold.dtseries.nii"), "x")
    with pytest.raises(InvalidDatasetError, match=r"no run in a standard volume space.*T1w"):
        empty.find()
    assert empty.add("sub-01_task-rest", space="space-MNI152Lin").find().space == "MNI152Lin"
    with pytest.raises(UsageError, match=r"MNI152Lin, MNI152NLin6Asym.*--space"):
        empty.add("sub-01_task-rest", space="space-MNI152NLin6Asym").find()
    assert empty.add("sub-01_task-rest").find().runs[0].mask == empty.mask("sub-01_task-rest")
    assert "Using the runs in the space MNI152NLin2009cAsym" in caplog.text
    with pytest.raises(NoMatchError, match="MNI152Lin"):
        empty.find(space="MNI")


def test_several_resolutions_are_one_run(empty):
    for res in "12":
        empty.add("sub-01_task-rest", space=f"{MNI}_res-{res}")
    for space, res in ((None, 2), ("MNI152NLin2009cAsym:res-1", 1)):
        (run,) = empty.find(space=space).runs
        assert f"res-{res}" in run.bold.name and f"res-{res}" in run.mask.name


def test_files_pair_by_entities_and_echoes_are_not_runs(empty):
    stems = [
        "sub-01_ses-a_task-gng_acq-mb_ce-x",
        "sub-01_ses-a_task-gng_acq-sb",
        "sub-01_ses-a_task-rest_dir-AP",
        "sub-01_ses-a_task-rest_dir-PA",
        "sub-01_ses-b_task-rest_run-2",
        "sub-01_ses-b_task-rest_run-10",
    ]
    empty.add(*stems, f"{stems[2]}_echo-1", f"{stems[2]}_echo-2", f"{stems[3]}_part-phase")
    empty.mask(stems[0]).unlink()
    empty.confounds(stems[3]).unlink()
    study = empty.find()
    assert names(study) == stems and len(study.fitted("01")) == 4 and not study.left_out
    for stem, run in zip(stems, study.runs, strict=True):
        assert run.mask == (None if stem == stems[0] else empty.mask(stem))
        assert run.confounds == (None if stem == stems[3] else empty.confounds(stem))
        assert run.events == (None if run.is_rest else empty.events(stem))
    assert names(empty.find(session_label=("ses-b",))) == stems[4:]
    empty.bold(stems[2]).unlink()
    with pytest.raises(DataError, match=r"echo-1.*echo-2.*Combine echoes"):
        empty.find()


def test_padding_of_runs_and_spelling_of_labels(empty):
    empty.add("sub-s060_task-rest", "sub-001_task-rest", "sub-001_task-gng_run-1", events=None)
    padded = put(empty.events("sub-001_task-gng_run-01"), EVENTS)
    study = empty.find(participant_label=("sub-001", "s060"))
    assert study.subjects == ("001", "s060")
    assert [(run.entities["run"], run.events) for run in study.analysed("001")] == [("1", padded)]
    both = empty.add("sub-001_task-gng_run-01").find().analysed("001")
    assert {run.entities["run"]: run.events for run in both} == {"01": padded, "1": None}


def test_who_lacks_something_is_named_and_the_others_go_on(empty, caplog):
    empty.add(*(f"sub-{s}_task-rest" for s in "abce"), "sub-c_task-gng_run-1", "sub-d_task-gng_run-1")
    empty.add(*(f"sub-{s}_task-gng_run-{n}" for s in "ab" for n in "12"), "sub-g_task-gng_run-1")
    empty.add("sub-g_task-gng_run-2", "sub-g_task-rest").add("sub-a_task-gng_run-3", space="space-T1w")
    (empty.root / "sub-f").mkdir()
    put_image(empty.bold("sub-b_task-go-left"), (2, 2, 2, 2))
    study = empty.check()
    assert study.subjects == ("a", "b", "c", "e", "g")
    assert {(entry.subject, entry.what.split("_space")[0]) for entry in study.left_out} == {
        ("a", "the run sub-a_task-gng_run-3"),
        ("b", "the run sub-b_task-go-left"),
        ("c", "some runs of the task gng"),
        ("d", "the study"),
        ("e", "the task gng"),
        ("f", "the study"),
    }
    assert "Left out of the study: sub-d (there is no usable rest run" in caplog.text
    with pytest.raises(DataError, match=r"sub-d.*no usable rest"):
        empty.check(participant_label=("d",))


def test_selecting_keeps_every_subject_and_all_rest(tiny):
    study = tiny.add("sub-01_task-other").find(task=("other",), participant_label=("01",))
    assert names(study) == ["sub-01_task-other", "sub-01_task-rest", "sub-02_task-rest"]


@pytest.mark.parametrize(
    ("options", "listed"),
    [
        ({"task": ("gn",)}, "gng, rest"),
        ({"rest_task": "rs"}, "gng, rest"),
        ({"participant_label": ("1",)}, "01, 02"),
        ({"template_label": ("01", "03")}, "03.*01, 02"),
        ({"session_label": ("1",)}, "has: none"),
    ],
)
def test_a_mistyped_label_lists_what_exists(tiny, options, listed):
    with pytest.raises(NoMatchError, match=listed):
        tiny.find(**options)


def test_filter_file(tiny, tmp_path):
    def passing(content):
        return names(tiny.find(bids_filter_file=put(tmp_path / "filter.json", content)))

    tiny.add("sub-01_task-rest_acq-mb_run-02")
    assert passing({"bold": {"acquisition": "*", "datatype": "func"}, "t1w": {}}) == passing({"run": 2})
    assert passing({"run": 2}) == ["sub-01_task-rest_acq-mb_run-02"]
    assert len(passing({"bold": {"acquisition": None}})) == 4
    assert len(passing({"bold": {"acquisition": [None, "mb"]}})) == 5
    for content in ({"acq": "mb"}, {"run": {}}, {"bold": 1}, {"bold": {}, "blod": {}}):
        with pytest.raises(UsageError, match=r"filter\.json"):
            passing(content)
    for content in ({"task": "x"}, {"run": "x"}):
        with pytest.raises((NoMatchError, UsageError), match=r"filter\.json"):
            passing(content)


def test_t1w_images_have_their_own_query(tiny, tmp_path):
    first, second = (put(tiny.root / f"sub-01/anat/sub-01_run-{n}_T1w.nii.gz", "x") for n in "12")
    assert list_t1ws(tiny.root, put(tmp_path / "filter.json", {"bold": {"run": 1}})) == [first, second]
    assert list_t1ws(tiny.root, put(tmp_path / "filter.json", {"t1w": {"run": 2}})) == [second]


def test_a_derivative_that_holds_its_raw_dataset(tmp_path):
    tiny = Tiny(tmp_path / "prepared/sourcedata/raw", tmp_path / "prepared")
    study = tiny.add("sub-01_task-gng", "sub-01_task-rest").find(bids_dir=tiny.derived)
    assert study.runs[0].events == tiny.events("sub-01_task-gng")


def test_datalad_links_keep_their_names_and_missing_content_is_named(tiny, tmp_path):
    bold, content = tiny.bold("sub-02_task-gng"), tmp_path / "MD5E-s1--abc.nii.gz"
    bold.rename(content)
    bold.symlink_to(content)
    tiny.path("sub-02_task-gng", "bold.nii.gz", tiny.root).symlink_to("never-fetched")
    put(bold.with_name(f"._{bold.name}"), b"\0\5\26\7")
    put(bold.with_name(f"._{tiny.sidecar('sub-02_task-gng').name}"), b"\0\5\26\7")
    assert tiny.check().analysed("02")[0].bold == bold
    content.unlink()
    with pytest.raises(MissingInputError, match=f"datalad get {bold}"):
        tiny.find()
    unneeded = tiny.check(participant_label=("01",))
    assert not unneeded.analysed("02") and "datalad get" in unneeded.left_out[0].why


def test_our_own_outputs_are_never_input(tiny):
    ours = Tiny(tiny.root, tiny.root / "derivatives/aligned").add("sub-01_task-rest")
    shutil.move(tiny.derived, tiny.root / "derivatives/other")
    with pytest.raises(UsageError, match=r"aligned.*other.*--derivatives"):
        tiny.find()
    for maker in ("bids-fnorm-preprocess", "bids-fnorm"):
        put(ours.derived / "dataset_description.json", {"GeneratedBy": [{"Name": maker}]})
        assert tiny.find().subjects == ("01", "02")
        if maker == "bids-fnorm-preprocess":
            assert tiny.find(derivatives=(ours.derived,)).subjects == ("01",)
    for options in ({"bids_dir": ours.derived}, {"derivatives": (ours.derived,)}):
        with pytest.raises(InvalidDatasetError, match="never taken as input"):
            tiny.find(**options)
    with pytest.raises(UsageError, match="never written to"):
        tiny.find(output_dir=tiny.root)


def test_datasets_without_preprocessed_runs(empty):
    with pytest.raises(MissingInputError, match="absent"):
        empty.find(bids_dir=empty.root / "absent")
    with pytest.raises(InvalidDatasetError, match="--derivatives"):
        empty.find()
    put_image(empty.path("sub-01_task-rest", "bold.nii.gz", empty.root), (2, 2, 2, 9))
    assert isinstance(empty.look(), RawRuns)


def test_the_analysis_grid_is_the_commonest_among_rest_runs(empty):
    coarse = np.diag([4.0, 4, 4, 1])
    empty.add("sub-01_task-rest", "sub-01_task-a", "sub-02_task-a", "sub-03_task-a")
    study = empty.add("sub-02_task-rest", "sub-03_task-rest", affine=coarse).check()
    assert np.array_equal(study.grid.affine, coarse) and len(study.runs) == 6


def test_inheritance_agrees_with_pybids(empty):
    from bids import BIDSLayout

    empty.add("sub-01_ses-a_task-rest", "sub-01_ses-b_task-rest", "sub-02_ses-a_task-rest")
    put(empty.derived / "task-rest_bold.json", {"RepetitionTime": 3, "StartTime": 0.1, "A": 1})
    put(empty.derived / "task-other_bold.json", {"B": 1})
    put(empty.derived / "sub-01/sub-01_task-rest_bold.json", {"StartTime": 0.2})
    put(empty.derived / "sub-01/ses-b/sub-01_ses-b_task-rest_bold.json", {"StartTime": 0.3})
    layout = BIDSLayout(empty.derived, validate=False, is_derivative=True)
    runs = empty.find().runs
    assert [run.sidecar for run in runs] == [layout.get_metadata(str(run.bold)) for run in runs]
    assert [run.frame_times[1] for run in runs] == [2.2, 2.3, 2.1]


def test_events_and_tr_are_inherited_from_the_raw_root(tiny):
    tiny.events("sub-01_task-gng").unlink()
    tiny.sidecar("sub-01_task-gng").unlink()
    shared = put(tiny.root / "task-gng_events.tsv", EVENTS)
    put(tiny.root / "task-gng_bold.json", {"RepetitionTime": 2.5, "SliceTiming": [0, 1]})
    first, second = (tiny.find().analysed(subject)[0] for subject in ("01", "02"))
    assert (first.events, first.sidecar) == (shared, {"RepetitionTime": 2.5})
    assert (second.events, second.tr) == (tiny.events("sub-02_task-gng"), 2)


@pytest.mark.parametrize(
    ("step", "unit", "warns"), [(0, None, False), (2000, "msec", False), (1, "sec", True)]
)
def test_the_sidecar_tr_wins(tiny, caplog, step, unit, warns):
    put_image(tiny.bold("sub-01_task-gng"), (3, 4, 2, 40), tr=step, unit=unit)
    assert tiny.find().runs[0].tr == 2
    assert ("differs from the header" in caplog.text) == warns


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "no TR"),
        ({"RepetitionTime": 2000}, "json gives RepetitionTime as 2000"),
        ({"RepetitionTime": "2"}, "without quotes"),
        ({"RepetitionTime": 2, "StartTime": 950}, "StartTime as 950"),
        ({"RepetitionTime": 2, "starttime": 1}, "Spell it 'StartTime'"),
        ({"VolumeTiming": [0, 3]}, "evenly spaced"),
    ],
)
def test_unusable_timing_is_refused(empty, fields, cause):
    put_image(empty.bold("sub-01_task-rest"), (3, 4, 2, 40), tr=0)
    put(empty.sidecar("sub-01_task-rest"), fields)
    with pytest.raises(DataError, match=cause):
        empty.find()


def test_a_real_fmriprep_tree(shared, tmp_path):
    raw, derived = (shared / "data/openneuro" / name for name in ("ds000115", "ds000115-fmriprep"))
    options = {"bids_dir": raw, "rest_task": "letter0backtask"}
    tiny = Tiny(tmp_path / "study")
    with pytest.raises(MissingInputError, match=r"(?s)problems.*0 bytes.*datalad get"):
        tiny.find(derivatives=(derived,), **options)
    for path in derived.glob("sub-*/func/*"):  # the names are real, and the files are empty
        copy = put(tiny.derived / path.relative_to(derived), path.read_bytes() or "{}")
        if path.name.endswith("bold.nii.gz"):
            put_image(copy, (2, 2, 2, 137), tr=2.5)
    study = tiny.find(derivatives=(tiny.derived,), **options)
    assert len(study.runs) == 6 and [entry.subject for entry in study.left_out] == ["03"]
    for run in study.runs:
        assert run.bold.name == f"{run.name}_{MNI}_res-2_desc-preproc_bold.nii.gz" and run.tr == 2.5
        assert run.mask.name == f"{run.name}_{MNI}_res-2_desc-brain_mask.nii.gz"
        assert run.confounds.name == f"{run.name}_desc-confounds_timeseries.tsv"
        assert run.is_rest or run.events.name == f"{run.name}_events.tsv"


def test_contrast_maps_as_other_tools_name_them(empty):
    kept = [
        "node-subject/sub-01/sub-01_task-a_contrast-go_stat-effect_statmap.nii.gz",
        "sub-02/sub-02_task-a_contrast-go_stat-effect_statmap.nii",
        "sub-03/odd_ball/con_0001.nii",
    ]
    others = [
        "node-run/sub-01/sub-01_task-a_run-1_contrast-go_stat-effect_statmap.nii.gz",
        "sub-02/sub-02_task-a_contrast-go_stat-t_statmap.nii",
        "sub-03/odd_ball/spmT_0001.nii",
    ]
    for name in kept + others:
        put_image(empty.derived / name, (2, 2, 2))
    maps = empty.look().maps
    assert [found.path for found in maps] == [empty.derived / name for name in kept]
    assert (maps[2].subject, maps[2].task, maps[2].contrast) == ("03", "oddball", "con0001")
    (empty.derived / kept[0]).rename(empty.derived / others[0].replace("run-1", "run-2"))
    with pytest.raises(DataError, match=r"run-1.*run-2.*Combine"):
        empty.look()


def test_real_contrast_maps(shared, empty):
    maps = empty.look(bids_dir=shared / "data/contrasts30", task=("pain",)).maps
    assert len(maps) == 30 and {found.contrast for found in maps} == {"heatMinusWarmth"}


def test_a_subjects_own_events_beat_those_at_the_top_however_these_are_named(empty):
    empty.add("sub-01_task-gng_acq-mb_run-1", events=None)
    put(empty.root / "task-gng_acq-mb_run-1_events.tsv", EVENTS)
    own = put(empty.events("sub-01_task-gng"), EVENTS)
    assert empty.find().runs[0].events == own
