"""The Run node's designs, against pybids' and nilearn's."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from inputs.model_files import VOLUMES, contrast, events, fill, run_node, stated, step
from inputs.tiny_dataset import confounds_table, put

from bids_fnorm.errors import DataError, FnormError, NoMatchError, UsageError

ONE = "sub-01_task-gng_run-1"
STEMS = [f"sub-0{subject}_task-gng_run-{run}" for subject in (1, 2) for run in (1, 2)]


@pytest.fixture
def one(empty):
    return fill(empty, ONE)


def columns(dataset, x, *steps, **more):
    """The first run's design, with the variables ``x`` convolved after the ``steps``."""
    study, model = stated(dataset, run_node(x, *steps, step("Convolve", x), **more))
    design, _ = model.design(study.runs[0], "basic")
    return pd.DataFrame(design.matrix, columns=design.columns)


def by_pybids(table, steps):
    """The variables that pybids makes of the events, read at 10 Hz on the volumes' times."""
    from bids.modeling.transformations import TransformerManager
    from bids.variables import BIDSRunVariableCollection, SparseRunVariable
    from bids.variables.entities import RunInfo

    info, timing = [RunInfo({"subject": "01"}, 2 * VOLUMES, 2, "", VOLUMES)], table[["onset", "duration"]]
    collection = BIDSRunVariableCollection(
        [
            SparseRunVariable(
                name, timing.assign(amplitude=table[name].to_numpy(kind), subject="01"), info, "events"
            )
            for name, kind in {"trial_type": object, "side": object, "gain": float, "rt": float}.items()
        ]
    )
    made = TransformerManager("pybids-transforms-v1").transform(collection, deepcopy(steps))
    return {name: np.ravel(variable.values)[::20] for name, variable in made.variables.items()}


def by_nilearn(table, amplitudes, hrf="spm", start=0.0):
    from nilearn.glm.first_level import compute_regressor

    condition = np.array([table["onset"], table["duration"], amplitudes], float)
    return compute_regressor(condition, hrf, start + 2.0 * np.arange(VOLUMES), oversampling=200)[0]


def misfit(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


FACTORS = step("Factor", ["trial_type", "side"])
CASES = {
    "factor": (["trial_type.go", "side.up"], [FACTORS]),
    "dropped level": (["side.up"], [step("Factor", "side", Constraint="drop_one", RefLevel="right")]),
    "zero mean": (["side.up", "side.right"], [step("Factor", "side", Constraint="mean_zero")]),
    "demean": (["gain", "rt"], [step("Demean", ["gain", "rt"])]),
    "scale": (["z"], [step("Scale", "gain", Output="z")]),
    "threshold": (["gain"], [step("Threshold", "gain", Threshold=8, Above=False)]),
    "binarize": (
        ["big"],
        [step("Threshold", "gain", Threshold=5, Binarize=True, Signed=False, Output="big")],
    ),
    "sum": (["s"], [step("Sum", ["gain", "rt"], Weights=[1, -10], Output="s")]),
    "product": (["p"], [FACTORS, step("Product", ["trial_type.go", "gain"], Output="p")]),
    "logic": (
        ["a", "o"],
        [
            FACTORS,
            step("And", ["trial_type.go", "side.up"], Output="a"),
            step("Or", ["trial_type.go", "side.up"], Output="o"),
        ],
    ),
    "orthogonalize": (["gain"], [step("Orthogonalize", "gain", Other=["rt"])]),
    "lag": (["rt"], [step("Lag", "rt", Shift=2)]),
    "filter": (["gain"], [step("Filter", "gain", Query="side == 'up'", By="side"), step("Demean", "gain")]),
    "split": (["gain.side[up]"], [step("Split", "gain", By=["side"])]),
    "assign": (["gain"], [step("Assign", "rt", Target="gain", TargetAttr="duration")]),
    "names": (["b", "c_rt"], [step("Rename", "gain", Output="b"), step("Copy", "rt", OutputPrefix="c_")]),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("x", "steps"), CASES.values(), ids=CASES)
def test_transformations_give_the_regressors_of_pybids(one, x, steps):
    ours = columns(one, x, *steps)
    # pybids takes brackets in a name for wildcards.
    theirs = by_pybids(events(), [*steps, step("Convolve", [name.replace("[", "[[]") for name in x])])
    for name in x:  # its grid of 0.1 s delays the response by up to that
        assert misfit(ours[name.removeprefix("trial_type.")], theirs[name]) < 0.04


@pytest.mark.parametrize("hrf", ["spm", "glover"])
def test_a_modulator_with_gaps_and_slice_timing_matches_nilearn(one, hrf, caplog):
    table = events().astype({"gain": float})
    table.loc[0, "onset"], table.loc[[3, 9], "gain"], table.loc[5, "trial_type"] = -3, np.nan, None
    put(one.events(ONE), table)
    put(one.sidecar(ONE), {"RepetitionTime": 2, "StartTime": 0.9})
    study, model = stated(
        one, run_node(["gain", 1], step("Demean", "gain"), HRF={"Variables": ["gain"], "Model": hrf})
    )
    expected = by_nilearn(table, (table["gain"] - table["gain"].mean()).fillna(0), hrf, 0.9)[:, 0]
    assert misfit(model.design(study.runs[0], "basic")[0].matrix[:, 0], expected) < 0.01
    assert "2 events have n/a for gain" in caplog.text and "no trial_type" not in caplog.text


def test_derivatives_span_those_of_nilearn_and_can_be_tested(one):
    shape = contrast("shape", ["rt", "rt_derivative"], [[1, 0], [0, 1]], "F")
    convolve = step("Convolve", "rt", Derivative=True, Dispersion=True)
    study, model = stated(one, run_node(["rt"], convolve, contrasts=[shape]))
    design, _ = model.design(study.runs[0], "basic")
    assert design.columns == ("rt", "rt_derivative", "rt_dispersion", "constant")
    assert list(design.conditions) == ["rt", "rt_derivative"]
    theirs = by_nilearn(events(), events()["rt"], "spm + derivative + dispersion")
    assert (np.diag(np.corrcoef(design.matrix[:, :3].T, theirs.T), 3) > 0.9).all()


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("gain > 5 & side != 'up'", lambda t: (t.gain > 5) & (t.side != "up")),
        ("side in ['up', \"left\"] or not (rt >= 1)", lambda t: (t.side != "right") | (t.rt < 1)),
        (
            "side==up and `gain` < rt | gain == 20",
            lambda t: (t.side == "up") & (t.gain < t.rt) | (t.gain == 20),
        ),
        ("side not in (up, left)", lambda t: t.side == "right"),
    ],
)
def test_conditions_choose_the_right_events(one, query, rows):
    expected = by_nilearn(events(), rows(events()))[:, 0]
    assert misfit(columns(one, ["a"], step("And", [query, "rt>0"], Output="a"))["a"], expected) < 0.01


def test_the_case_of_a_header_changes_nothing(one):
    tidy = columns(one, ["side.up", "gain"])
    put(one.events(ONE), events().rename(columns=str.title))
    assert columns(one, ["side.up", "gain"]).equals(tidy)


def test_a_gap_or_a_filtered_event_does_not_come_back_through_a_product(one):
    table = events()
    table.loc[table.index[table["side"] == "up"][0], "rt"] = np.nan
    put(one.events(ONE), table)
    found = columns(
        one,
        ["p", "s"],
        step("Filter", "rt", Query="side == up"),
        step("Product", ["rt", "gain"], Output="p"),
        step("Demean", "p"),
        step("Sum", ["rt", "gain"], Output="s"),
    )
    product = (table["rt"] * table["gain"]).where(table["side"] == "up")
    total = table["rt"].where(table["side"] == "up", 0) + table["gain"]
    assert misfit(found["p"], by_nilearn(table, (product - product.mean()).fillna(0))[:, 0]) < 0.01
    assert misfit(found["s"], by_nilearn(table, total.fillna(0))[:, 0]) < 0.01


def test_only_a_transformed_confound_takes_the_place_of_one(one):
    put(one.events(ONE), events().rename(columns={"rt": "x"}))
    study, model = stated(one, run_node(["x", "trans_*"], step("Convolve", "x"), step("Lag", "trans_z")))
    assert model.design(study.runs[0], "basic")[0].columns == (
        "x",
        "trans_x",
        "trans_y",
        "trans_z",
        "constant",
    )


def test_a_run_that_lacks_the_reference_level_is_not_coded_otherwise(empty):
    fill(empty, *STEMS)
    put(empty.events(STEMS[0]), events().replace("left", "up"))
    nodes = run_node(["side.*"], step("Factor", "side", Constraint="drop_one"), step("Convolve", "side.*"))
    (entry,) = stated(empty, nodes)[0].left_out
    assert "side would be relative to right, and elsewhere to left" in entry.why


def test_replace_and_means_within_conditions(one):
    table = events()
    found = columns(
        one,
        ["side", "gain"],
        step("Replace", "side", Replace={"left": -1, "right": 1, "up": 0}),
        step("Demean", "gain", GroupBy="trial_type"),
    )
    centred = table["gain"] - table.groupby("trial_type")["gain"].transform("mean")
    assert misfit(found["gain"], by_nilearn(table, centred)[:, 0]) < 0.01
    assert (
        misfit(found["side"], by_nilearn(table, table["side"].map({"left": -1, "right": 1, "up": 0}))[:, 0])
        < 0.01
    )


def test_confounds_are_tested_in_their_own_units_and_censoring_stays(one):
    table = confounds_table(VOLUMES)
    table.loc[30, "framewise_displacement"] = 2
    put(one.confounds(ONE), table)
    put(one.events(ONE), events().assign(rotation=range(24)))
    nodes = run_node(
        ["trial_type.go", "rot*", "ppi"],
        step("Convolve", "trial_type.go"),
        step("Product", ["trial_type.go", "csf"], Output="ppi"),
        contrasts=[contrast("roll", ["rot_y"], [1])],
    )
    study, model = stated(one, nodes)
    design, keep = model.design(study.runs[0], "basic")
    assert design.columns == ("go", "ppi", "rot_y", "rot_x", "rot_z", "constant")
    assert design.matrix[:, 1] == pytest.approx(design.matrix[:, 0] * table["csf"])
    assert design.matrix[:, 2] == pytest.approx(table["rot_y"])
    assert np.flatnonzero(~keep).tolist() == [30]


def test_a_variable_that_is_not_convolved_is_named(one):
    put(one.events(ONE), "onset\tduration\tspeech\n10\t3\t4\n")
    study, model = stated(one, run_node(["speech"]))
    assert model.design(study.runs[0], "basic")[0].matrix[4:8, 0].tolist() == [0, 2, 4, 0]
    assert "speech is not convolved" in study.notes[0]


@pytest.mark.parametrize("name", ["Demean", "Scale"])
def test_a_constant_modulator_costs_its_run_only_that_regressor(empty, name):
    fill(empty, *STEMS)
    put(empty.events(STEMS[0]), events().assign(gain=0.1))
    study, model = stated(
        empty, run_node(["gain", "rt"], step(name, "gain"), step("Convolve", ["gain", "rt"]))
    )
    assert [list(model.regressors(run)) for run in study.runs[:2]] == [["rt"], ["gain", "rt"]]


def test_a_missing_column_costs_a_few_runs_their_model_and_most_the_call(empty):
    fill(empty, *STEMS)
    nodes = run_node(["gain"], step("Convolve", "gain"))
    put(empty.events(STEMS[0]), events().drop(columns="gain"))
    (entry,) = stated(empty, nodes)[0].left_out
    assert entry.what == f"the model of {STEMS[0]}" and "no variable 'gain'" in entry.why
    put(empty.events(STEMS[1]), events().assign(gain=["1O", *range(23)]))
    with pytest.raises(NoMatchError, match=rf"model\.json.*{STEMS[0]}_events.*'gain'.*rt, side"):
        stated(empty, nodes)
    fill(empty, STEMS[0])
    assert "such as '1O'" in stated(empty, nodes)[0].left_out[0].why


def test_input_leaves_runs_out_by_name_and_software_is_noted(empty):
    fill(empty, *STEMS)
    nodes = run_node(["gain"], step("Convolve", "gain"), Software={"SPM": {"Whitening": "AR(1)"}})
    study, model = stated(empty, nodes, Input={"subject": ["sub-02", "09"], "run": [2], "task": "gng"})
    assert [model.takes(run) for run in study.runs] == [False, False, False, True]
    assert [entry.why for entry in study.left_out] == ["the Input of --model leaves it out"] * 3
    assert "SPM are ignored" in study.notes[0] and "subjects 09" in study.notes[1]


def test_a_regressor_that_is_always_empty_takes_its_contrasts_with_it(one):
    steps = [step("And", ["side==donw"], Output="down"), step("Convolve", ["down", "rt"])]
    down, rt = contrast("d", ["down", "rt"], [1, -1]), contrast("r", ["rt"], [1])
    study, model = stated(one, run_node(["down", "rt"], *steps, contrasts=[down, rt]))
    assert [each.name for each in model.contrasts] == ["r"]
    assert "down is 0 in every run, so there are no maps of 'd'" in study.notes[0]
    with pytest.raises(NoMatchError, match="Every variable of the events in X is 0 in every run"):
        stated(one, run_node(["down"], steps[0], step("Convolve", "down")))
    with pytest.raises(DataError, match="no contrast is left"):
        stated(one, run_node(["down", "rt"], *steps, contrasts=[down]))


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        (
            [step("Sum", ["side.donw", "rt"], Output="rt")],
            "unknown conditions side.donw.*side.left, side.right",
        ),
        ([step("ToDense", "rt"), step("Lag", "rt")], "Lag counts"),
        ([step("Convolve", "rt", Derivative=True), step("Scale", "rt")], "from its derivatives"),
        ([step("Convolve", "rt", Model="glover")], "already convolved"),
        ([step("Copy", "side.*", Output=["a", "b", "rt"])], "named in full"),
        ([step("Filter", "rt", Query="csf > 0")], "mixes events with volumes"),
        ([step("Assign", "gain", Target="rt", TargetAttr="duration")], "negative"),
        ([step("Delete", "rt")], "no variable 'rt'"),
    ],
)
def test_what_would_be_misread_is_refused(one, steps, cause):
    with pytest.raises(FnormError, match=rf"model\.json.*{cause}"):
        columns(one, ["rt"], *steps)


def test_no_text_of_a_model_or_of_the_events_is_evaluated(one, tmp_path):
    canary = tmp_path / "canary"
    code = f"__import__('pathlib').Path('{canary}').touch()"
    for query in (
        code,
        f"rt > {code}",
        f"rt.to_csv('{canary}') == 1",
        f"@pd.Series([1]).to_csv('{canary}') > 0",
    ):
        with pytest.raises(UsageError, match="is not supported"):
            columns(one, ["rt"], step("Filter", "rt", Query=query))
    put(one.events(ONE), events().rename(columns={"side": code}).replace("up", code))
    found = columns(
        one, ["rt.*"], step("Split", "rt", By=[code]), step("Filter", "gain", Query=f"`{code}` == left")
    )
    assert f"rt.{code}[{code}]" in found
    assert not canary.exists()


@pytest.mark.parametrize(
    "query", ["side != cue", "rt != duration", "hit != True", "said == False", "said not in [True]"]
)
def test_a_query_keeps_the_events_that_pandas_keeps(one, query):
    table = events().assign(cue=events(1)["side"], hit=[1, 0, 0] * 8, said=["TRUE", "FALSE"] * 12)
    table.loc[::2, "rt"] = 2.0
    put(one.events(ONE), table)
    kept = pd.read_csv(one.events(ONE), sep="\t").eval(query)
    found = columns(one, ["gain"], step("Factor", "cue"), step("Filter", "gain", Query=query))
    assert 0 < kept.sum() < len(table)
    assert misfit(found["gain"], by_nilearn(table, table["gain"] * kept)[:, 0]) < 0.01
