import copy
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.tiny_dataset import confounds_table, put

from bids_fnorm.errors import FnormError, NoMatchError, UsageError
from bids_fnorm.inputs.first_level.from_options import accumulated_models
from bids_fnorm.inputs.labels import file_labels
from bids_fnorm.inputs.request import FitChoice
from bids_fnorm.inputs.study import Study

MODEL = {
    "Name": "gng",
    "BIDSModelVersion": "1.0.0",
    "Input": {"task": ["gng"]},
    "Nodes": [
        {
            "Level": "Run",
            "Name": "run",
            "GroupBy": ["run", "subject"],
            "Transformations": {
                "Transformer": "pybids-transforms-v1",
                "Instructions": [
                    {"Name": "Factor", "Input": ["trial_type"]},
                    {"Name": "Convolve", "Input": ["trial_type.*"], "Model": "glover", "Derivative": True},
                ],
            },
            "Model": {
                "Type": "glm",
                "X": ["trial_type.go*", "trial_type.stop", "rot_?", 1],
                "Options": {"HighPassFilterCutoffHz": 0.01},
            },
            "Contrasts": [
                {
                    "Name": "go vs stop",
                    "ConditionList": ["trial_type.go-left", "trial_type.stop"],
                    "Weights": ["1/2", -1],
                    "Test": "t",
                }
            ],
            "DummyContrasts": {"Contrasts": ["trial_type.stop"], "Test": "t"},
        },
        {
            "Level": "Subject",
            "Name": "s",
            "GroupBy": ["subject", "contrast"],
            "Model": {"Type": "meta", "X": [1]},
        },
        {"Level": "Dataset", "Name": "d", "GroupBy": ["contrast"], "Model": {"Type": "glm", "X": [1]}},
    ],
    "Edges": [{"Source": "run", "Destination": "s"}],
}


@pytest.fixture
def runs(make_run):
    def run(task, *conditions):
        rows = "".join(f"{5 * n}\t1\t{name}\n" for n, name in enumerate(conditions))
        return make_run(confounds_table(), "onset\tduration\ttrial_type\n" + rows, task=task)

    return run("gng", "go-left", "null"), run("gng", "stop", "go-left"), run("wm", "2back", "null")


@pytest.fixture
def plan(runs, tmp_path):
    def make(*contrast, model=None):
        study = Study(None, (), "MNI", runs, None, (), FitChoice("rest", ("rest",)), ("unselected",))
        model = model and put(tmp_path / "model.json", model)
        return accumulated_models(study, model, [contrast])

    return make


def weights(model):
    return {contrast.label: contrast.weights for contrast in model.contrasts}


def edited(keys, value):
    model = inner = copy.deepcopy(MODEL)
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    return model


def test_the_default_is_each_condition_of_any_run(plan):
    assert weights(plan()["gng"]) == {"goLeft": {"go-left": 1}, "null": {"null": 1}, "stop": {"stop": 1}}


def test_a_contrast_goes_to_its_task_or_to_all_that_have_its_conditions(plan):
    models = plan("a=go-left - stop", "b = null", "wm:c=2back-null", "unselected:d=x")
    assert weights(models["gng"]) == {"a": {"go-left": 1, "stop": -1}, "b": {"null": 1}}
    assert weights(models["wm"]) == {"b": {"null": 1}, "c": {"2back": 1, "null": -1}}
    assert list(weights(plan("a=stop")["wm"])) == ["2back", "null"]


@pytest.mark.parametrize(
    ("contrasts", "error", "cause"),
    [
        (["a=stp"], NoMatchError, "gng has: 'go-left', 'null', 'stop'.*wm has"),
        (["wm:a=stop"], NoMatchError, "wm has: '2back', 'null'"),
        (["gn:a=stop"], NoMatchError, "gng, unselected, wm"),
        (["stop"], UsageError, "NAME=EXPR"),
        (["a=stop", "a=-stop"], UsageError, "two different contrasts"),
    ],
)
def test_bad_contrasts(plan, contrasts, error, cause):
    with pytest.raises(error, match=cause):
        plan(*contrasts)


@given(
    st.sets(st.text("aAbé -_/.=<語", min_size=1, max_size=4) | st.text(min_size=1, max_size=60), max_size=12)
)
def test_labels_are_file_safe_and_never_collide(names):
    labels = file_labels(sorted(names))
    assert all(re.fullmatch("[A-Za-z0-9]{1,60}", label) for label in labels.values())
    assert len({label.lower() for label in labels.values()}) == len(names)
    assert labels == file_labels(sorted(names, reverse=True))


def test_a_stats_model_sets_the_whole_design(plan, runs):
    models = plan("more=go-left", model=MODEL)
    model = models["gng"]
    assert weights(model) == {
        "goVsStop": {"go-left": 0.5, "stop": -1},
        "stop": {"stop": 1},
        "more": {"go-left": 1},
    }
    assert (model.hrf, model.derivatives, model.high_pass_s) == ("glover + derivative", True, 100)
    assert list(model.regressors(runs[0])) == ["go-left"]
    assert model.load_confounds(runs[0], "basic").names == ("rot_x", "rot_y", "rot_z")
    assert models["wm"] == plan()["wm"]


@pytest.mark.parametrize(
    ("keys", "value", "named"),
    [
        (["Input", "subject"], ["02"], "subject 02 in Input.*01"),
        (["Input", "weather"], ["fine"], "weather in Input"),
        (["Input", "task"], "gn", "gng, unselected, wm"),
        (["Edges", 0, "Filter"], {"contrast": ["stp"]}, "Filter names stp.*go vs stop, stop"),
        (["Edges", 0, "Source"], "d", "Edges from a Dataset"),
        (["Edges", 0, "Source"], "s", "circle"),
        (["Edges", 0, "Source"], "x", "unknown node x"),
        (["Nodes", 0, "GroupBy"], [], "GroupBy"),
        (["Nodes", 1, "GroupBy"], ["contrast"], "GroupBy"),
        (["Nodes", 0, "Model", "Options", "LowPassFilterCutoffHz"], 0.1, "LowPass.*--confounds"),
        (["Nodes", 0, "Contrasts", 0, "ConditionList", 1], 1, "intercept"),
        (["Nodes", 0, "Model", "Formula"], "y ~ x", "Formula"),
        (["Nodes", 0, "Model", "X", 1], "trial_type.stp", "stp.*'stop'"),
        (["Nodes", 0, "Model", "Options", "Mask"], {}, "Mask"),
        (["Nodes", 0, "Model", "Options", "HighPassFilterCutoffHz"], 128, "0.0078"),
        (["Nodes", 0, "Transformations", "Instructions", 0, "Name"], "Power", "Power"),
        (["Nodes", 0, "Transformations", "Instructions", 0, "Name"], "Scale", "Scale.*holds text"),
        (["Nodes", 0, "Transformations", "Instructions", 1, "Model"], "fir", "fir"),
        (["Nodes", 0, "Transformations", "Instructions", 1, "Input"], ["response_time"], "response_time"),
        (
            ["Nodes", 0, "Transformations", "Instructions", 1, "Input"],
            ["trial_type.stop"],
            "go-left.*convolved",
        ),
        (["Nodes", 0, "Contrasts", 0, "Test"], "z", "Test 'z'"),
        (["Nodes", 0, "Contrasts", 0, "Weights"], [[1, 0], [0, 1]], "one row"),
        (["Nodes", 0, "Contrasts", 0, "Weights"], [1], "one weight for each"),
        (["Nodes", 0, "Contrasts", 0, "Weights", 0], "2**3", "weight '2"),
        (["Nodes", 0, "Contrasts", 0, "ConditionList", 1], "trial_type.null", "go vs stop"),
        (["Nodes", 1, "Level"], "Run", "Type"),
        (["Nodes", 1, "Model", "Type"], "glm", "Subject level, the Type 'glm'"),
        (["Nodes", 1, "Model", "X"], [1, "age"], "node 's'.*no variable 'age'"),
    ],
)
def test_the_rest_of_the_standard_is_refused_by_name(plan, keys, value, named):
    with pytest.raises(FnormError, match=rf"model\.json.*{named}"):
        plan(model=edited(keys, value))


def test_a_value_of_the_wrong_type_anywhere_gives_no_traceback(plan):
    def places(value, keys=()):
        items = (
            value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        )
        for key, item in items:
            yield (*keys, key)
            yield from places(item, (*keys, key))

    for keys in places(MODEL):
        for value in (None, [], [{}], "x"):
            with suppress(FnormError):
                assert plan(model=edited(keys, value))["gng"].contrasts


def test_a_contrast_added_to_one_task_brings_no_default_to_another(runs, tmp_path):
    def names(*calls):
        study = Study(None, (), "MNI", runs, None, (), FitChoice("rest", ("rest",)))
        models = accumulated_models(study, None, calls)
        return {task: [contrast.name for contrast in model.contrasts] for task, model in models.items()}

    assert names(("a=stop", "b=2back"), ("c=-stop",)) == {"gng": ["a", "c"], "wm": ["b"]}
    assert names(("a=stop",), ("b=2back",)) == {"gng": ["a"], "wm": ["2back", "null", "b"]}
    assert names(("a=stop", "b=2back"), ())["wm"] == ["b", "2back", "null"]


def test_a_default_contrast_stops_being_one_once_any_call_names_it(runs):
    study = Study(None, (), "MNI", runs, None, (), FitChoice("rest", ("rest",)))
    for calls in ([(), ("stop=stop",)], [("stop=stop",), ()]):
        contrasts = accumulated_models(study, None, calls)["gng"].contrasts
        assert {one.name: one.is_default for one in contrasts} == {
            "go-left": True,
            "null": True,
            "stop": False,
        }
