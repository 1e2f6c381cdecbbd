"""Faults of a few runs' events cost those runs their model, and nothing else."""

import shlex

import pandas as pd
import pytest
from inputs.tiny_dataset import EVENTS, put

from bids_fnorm.errors import DataError, NoMatchError
from bids_fnorm.inputs.events import load_events
from bids_fnorm.inputs.first_level.from_options import accumulated_models

STEMS = [f"sub-0{subject}_task-gng_run-{run}" for subject in (1, 2) for run in (1, 2)]
FAULTS = [
    EVENTS + "50\t2\n",
    EVENTS + "soon\t2\tgo\n",
    EVENTS + "50\t-2\tgo\n",
    "onset\tduration\ttrial_type\n4000\t2\tgo\n",
    "onset\ttrial_type\n4\tgo\n",
    "",
]


@pytest.fixture
def runs(empty):
    """Two subjects with two runs each, and no rest."""
    return empty.add(*STEMS)


def rewrite(dataset, text):
    for stem in STEMS:
        put(dataset.events(stem), text)


@pytest.mark.parametrize("text", FAULTS)
def test_a_minority_of_faulty_files_is_held_out_and_not_modelled(runs, text, caplog):
    put(runs.events(STEMS[0]), text)
    study = runs.check()
    model = accumulated_models(study, None, [()])["gng"]
    assert [not model.regressors(run) for run in study.runs] == [True, False, False, False]
    # Its responses could not be kept from the fit.
    assert [(len(run.fitted), len(run.held_out)) for run in study.runs[:2]] == [(0, 40), (40, 0)]
    assert [entry.what for entry in study.left_out] == [f"the model of {STEMS[0]}"]
    assert runs.events(STEMS[0]).name in caplog.text

    put(runs.events(STEMS[2]), text)
    with pytest.raises(ValueError, match="2 problems"):
        runs.check()


def test_a_model_with_more_columns_than_volumes_costs_only_itself(runs):
    rewrite(runs, pd.DataFrame({"onset": range(0, 70, 2), "duration": 1, "trial_type": range(35)}))
    put(
        runs.events(STEMS[0]),
        pd.DataFrame({"onset": range(0, 70, 3), "duration": 1, "trial_type": range(24)}),
    )
    study = runs.check()
    assert [bool(run.why_no_model) for run in study.runs] == [False, True, True, True]
    assert "40 volumes are too few for 35 conditions" in study.runs[1].why_no_model
    assert all(load_events(run) is not None for run in study.runs)


def test_a_condition_spelt_in_another_case_is_refused_unless_meant(runs):
    put(runs.events(STEMS[1]), EVENTS.replace("stop", "Stop"))
    with pytest.raises(DataError, match=rf"(?s){STEMS[1]}_events.*'stop' as 'Stop'.*--exclude {STEMS[1]}$"):
        runs.check()
    assert len(runs.check(contrast=("a=stop", "b=Stop")).runs) == 4
    put(runs.events(STEMS[0]), EVENTS + "50\t2\tStop\n")
    assert len(runs.check().runs) == 4


def test_conditions_in_another_column(runs):
    rewrite(runs, "onset\tduration\trt\tstim\n4\t2\t.1\tgo\n20\t2\t.2\tstop\n40\t2\t.3\tgo\n")
    runs.add("sub-01_task-other")
    (note,) = runs.check().notes
    assert note.endswith("conditions: stim (go, stop). Choose one as in --condition-column gng:stim")
    for asked in ("stim", "gng:stim", ("rt", "gng:stim")):
        models = accumulated_models(runs.check(condition_column=asked), None, [()])
        assert models["gng"].conditions == models["other"].conditions == ("go", "stop")
    with pytest.raises(NoMatchError, match="duration, onset, trial_type"):
        runs.check(condition_column="other:stim")


def test_without_a_baseline_the_suggested_contrast_ends_the_warning(runs):
    assert runs.check().notes == ()
    rewrite(runs, "onset\tduration\ttrial_type\n0\t30\tgo-on\n30\t20\tfixation\n50\t30\tgo-on\n")
    (note,) = runs.check().notes
    study = runs.check(contrast=(advice := shlex.split(note.partition("--contrast")[2])))
    assert study.notes == ()
    assert accumulated_models(study, None, [advice])["gng"].contrasts[0].weights == {
        "go-on": 1,
        "fixation": -1,
    }


def test_a_modulation_column_is_not_ignored_in_silence(runs):
    rewrite(runs, "onset\tduration\ttrial_type\tmodulation\n4\t2\tgo\t1\n20\t2\tgo\t-1\n")
    (note,) = runs.check().notes
    assert "'modulation'" in note and "--model" in note


def test_events_of_each_echo_serve_the_combined_run_if_they_agree(runs):
    runs.events(STEMS[0]).unlink()
    paths = [put(runs.events(f"{STEMS[0]}_echo-{echo}"), EVENTS) for echo in (1, 2)]
    put(runs.root / "task-gng_events.tsv", "onset\tduration\n1\t1\n")
    assert load_events(runs.check().runs[0])["onset"].tolist() == [4, 20, 40]
    put(paths[1], EVENTS + "50\t2\tgo\n")
    with pytest.raises(DataError, match="apply equally"):
        runs.check()


def test_a_placeholder_that_hides_real_events_is_named_with_them(runs):
    real, empty = (
        put(runs.root / "task-gng_events.tsv", EVENTS),
        put(runs.events(STEMS[0]), "onset\tduration\n"),
    )
    (note,) = runs.check().notes
    assert f"{empty} hides {real}" in note
