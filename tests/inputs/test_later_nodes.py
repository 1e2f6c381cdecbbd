"""Session, Subject and Dataset nodes."""

import json

import numpy as np
import pandas as pd
import pytest
from inputs.model_files import contrast, fill, node, run_node, stated, step, write_model
from inputs.tiny_dataset import put, put_image

from bids_fnorm.errors import DataError, FnormError, NoMatchError, UsageError
from bids_fnorm.inputs.group_tests.schedule import expected_offers, schedule
from bids_fnorm.inputs.group_tests.stated_designs import designs_of_maps, stated_designs
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Grouping
from bids_fnorm.inputs.stats_model.reading import read_stats_model
from bids_fnorm.statistics.estimates import Mean, Regression

CONDITIONS = ["trial_type.go", "trial_type.stop"]
RUN = run_node(CONDITIONS, step("Factor", "trial_type"), step("Convolve", CONDITIONS))
SUBJECT = node("Subject", ["subject", "contrast"], [1], Type="meta")
PEOPLE = pd.DataFrame(
    {"group": list("abcabc"), "sex": list("FFFMMM"), "age": [20.0, 31, 27, 45, 38, 52], "site": [1.0, 2] * 3},
    [f"0{n}" for n in range(1, 7)],
)


def units(sessions=(None,)):
    rows = [(s, ses, name) for s in PEOPLE.index for ses in sessions for name in ("go", "stop")]
    return pd.DataFrame(rows, columns=["subject", "session", "contrast"], dtype=object)


@pytest.fixture
def designs(empty):
    fill(empty, "sub-01_task-gng")

    def make(*nodes, people=PEOPLE, maps=None, **more):
        return stated_designs(
            stated(empty, RUN, *nodes, **more)[1], units() if maps is None else maps, people
        )

    return make


@pytest.fixture
def visits(empty):
    """Two subjects with two sessions of two runs, and the tables that describe them."""
    for subject in ("sub-01", "sub-02"):
        rows = "session_id\tdose\nses-pre\t0\nses-post\t5\n"
        put(empty.root / subject / f"{subject}_sessions.tsv", rows)
        for session, first in (("ses-pre", 1), ("ses-post", 3)):
            stems = [f"{subject}_{session}_task-gng_run-{run}" for run in (1, 2)]
            fill(empty, *stems)
            files = [f"func/{stem.replace('run-', 'run-0')}_bold.nii.gz" for stem in stems]
            table = pd.DataFrame({"filename": files, "runnum": [first, first + 1]})
            put(empty.root / subject / session / f"{subject}_{session}_scans.tsv", table[::-1])
    return empty


DATASETS = [
    node("Dataset", ["contrast"], [1, "centred"], [step("Demean", "age", Output="centred")], name="a"),
    node(
        "Dataset",
        ["contrast"],
        ["sex.F", "sex.M", "slope"],
        [step("Factor", "sex"), step("Product", ["sex.M", "age"], Output="slope")],
        name="b",
    ),
    node("Dataset", ["contrast"], ["group", "age"], name="c", Formula="0 + C(group) + age"),
    node("Dataset", ["contrast"], ["sex", "age"], name="d", Formula="1 + sex * age"),
    node("Dataset", ["contrast", "sex"], [1, "age"], name="e"),
    node("Dataset", [], CONDITIONS, name="f"),
]


@pytest.mark.filterwarnings("ignore")
def test_dataset_designs_are_those_of_pybids(designs, empty):
    from bids import BIDSLayout
    from bids.modeling import BIDSStatsModelsGraph

    edges = [{"Source": "run", "Destination": "subject"}]
    edges += [{"Source": "subject", "Destination": one["Name"]} for one in DATASETS]
    ours = designs(SUBJECT, *DATASETS, Edges=edges)

    put(empty.root / "dataset_description.json", {"Name": "raw", "BIDSVersion": "1.9.0"})
    put(empty.root / "task-gng_bold.json", {"RepetitionTime": 2})
    put(empty.root / "participants.tsv", PEOPLE.assign(participant_id="sub-" + PEOPLE.index))
    for subject in PEOPLE.index:
        fill(empty, stem := f"sub-{subject}_task-gng")
        put_image(empty.path(stem, "bold.nii.gz", empty.root), (1, 1, 1, 100))
    graph = BIDSStatsModelsGraph(BIDSLayout(empty.root), str(empty.root.parent / "model.json"))
    graph.load_collections()
    graph.run_graph()
    theirs = [output for one in DATASETS for output in graph[one["Name"]].outputs_]
    assert len(ours) == len(theirs) == 13
    for output in theirs:
        grouping = {key: value.removeprefix("trial_type.") for key, value in output.entities.items()}
        (design,) = [one for one in ours if (one.node, one.grouping) == (output.node.name, grouping)]
        order = output.metadata.sort_values(["subject", "contrast"]).index
        expected = pd.DataFrame(output.X).rename(columns={"Intercept": "intercept"}).loc[order]
        assert design.units["subject"].tolist() == output.metadata["subject"][order].tolist()
        assert sorted(design.matrix) == sorted(expected)
        assert design.matrix[list(expected)].to_numpy() == pytest.approx(expected.to_numpy(float))


def test_gaps_drop_subjects_by_name_and_means_are_of_those_who_stay(designs):
    people = PEOPLE.drop("06").assign(sex=[np.nan, *"FFMM"])
    steps = [step("Demean", "age"), step("Factor", "site")]
    tested = [contrast("f", ["sex.M", "site.2"], [[1, 0], [0, "-1/2"]], "F")]
    design = designs(
        node("Dataset", ["contrast"], [1, "age", "sex.M", "site.2"], steps, tested), people=people
    )[0]
    assert design.dropped == {"01": "their sex is n/a", "06": "their sex, age, site is n/a"}
    assert design.matrix["age"].tolist() == [-4.25, -8.25, 9.75, 2.75]
    assert design.contrasts[0].weights.tolist() == [[0, 0, 1, 0], [0, 0, 0, -0.5]]


def test_edges_filter_by_contrast_and_by_any_variable(designs):
    edge = {
        "Source": "run",
        "Destination": "dataset",
        "Filter": {"contrast": ["trial_type.stop"], "site": [2]},
    }
    (design,) = designs(node("Dataset", ["contrast"], [1]), Edges=[edge])
    assert design.units.to_numpy().tolist() == [[subject, None, "stop"] for subject in ("02", "04", "06")]
    assert designs() == []


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (node("Dataset", ["contrast"], [1, "iq"]), "no variable 'iq'.*age"),
        (node("Dataset", ["contrast"], ["sex.f", "sex.M"]), "levels sex.f"),
        (node("Dataset", ["contrast"], [1, "sex"]), "holds text.*sex.F"),
        (node("Dataset", ["contrast", "arm"], [1]), "GroupBy names 'arm'"),
        (
            node("Dataset", ["contrast"], [1], contrasts=[contrast("c", ["age"], [1])]),
            "age, which the design lacks",
        ),
        (node("Dataset", ["contrast"], [1], Formula="1 + (age"), "Formula"),
        (node("Dataset", ["contrast"], [1], Formula="y ~ age"), "no variable 'y'"),
        (node("Dataset", ["contrast"], [1, "age"], [step("Convolve", "age")]), "Only the Run node"),
    ],
)
def test_a_faulty_dataset_node_is_refused_by_name(designs, dataset, cause):
    with pytest.raises(FnormError, match=rf"model\.json, node 'dataset'.*{cause}"):
        designs(dataset)


def test_no_formula_is_evaluated(designs, tmp_path):
    canary = tmp_path / "canary"
    code = f"__import__('pathlib').Path('{canary}').touch()"
    for formula in (code, f"1 + {{{code}}}", f"I({code})", f"C({code})", f"age.to_csv('{canary}')"):
        with pytest.raises(UsageError, match="is not supported"):
            designs(node("Dataset", ["contrast"], [1], Formula=formula))
    people = PEOPLE.rename(columns={"sex": code}).replace("M", code)
    design = designs(node("Dataset", ["contrast"], [1], Formula=f"0 + C(`{code}`)"), people=people)[0]
    assert design.matrix[f"C({code})[{code}]"].tolist() == [0, 0, 0, 1, 1, 1]
    assert not canary.exists()


def test_maps_of_another_tool_are_matched_by_their_labels(empty):
    edge = {"Source": "run", "Destination": "dataset", "Filter": {"contrast": CONDITIONS}}
    path = write_model(empty, RUN, node("Dataset", [], CONDITIONS), Edges=[edge], Input={"task": ["gng"]})
    maps = units().replace({"go": "trialTypeGo"})
    (design,) = designs_of_maps(path, "gng", maps, PEOPLE)
    assert (
        design.matrix["trial_type.go"].tolist()
        == (design.units["contrast"] == "trialTypeGo").tolist()
        == [1, 0] * 6
    )
    assert designs_of_maps(path, "other", maps, PEOPLE) == []
    with pytest.raises(NoMatchError, match=r"trial_type\.stop"):
        designs_of_maps(path, "gng", maps.replace({"stop": "halt"}), PEOPLE)


def test_a_subject_node_regresses_runs_on_their_scans_and_sessions(visits):
    tested = [contrast("trend", ["runnum"], [1]), contrast("any", ["runnum", "dose"], [[1, 0], [0, 1]], "F")]
    study, model = stated(
        visits, RUN, node("Subject", ["subject", "contrast"], [1, "runnum", "dose"], (), tested)
    )
    assert {one.name: one.test for one in model.contrasts} == {
        **dict.fromkeys(["go", "stop", "go_trend", "stop_trend"], "t"),
        **dict.fromkeys(["go_any", "stop_any"], "F"),
    }
    trend = model.estimates(study.analysed("02"))["goTrend"]
    rows = {mean.runs[0]: row for mean, row in zip(trend.inputs, trend.matrix, strict=True)}
    assert isinstance(trend, Regression) and trend.weights == ((0, 1, 0),) and not model.wants_sessions
    assert rows["sub-02_ses-pre_task-gng_run-2"] == (1, 2, 0) and rows["sub-02_ses-post_task-gng_run-1"] == (
        1,
        3,
        5,
    )


def test_a_subject_without_the_variable_is_named_and_costs_no_one_else(visits):
    for path in visits.root.glob("sub-01/*/*_scans.tsv"):
        path.unlink()
    subject = node("Subject", ["subject", "contrast"], [1, "runnum"], (), [contrast("c", ["runnum"], [1])])
    study, model = stated(visits, RUN, subject)
    assert [list(model.estimates(study.analysed(s))) for s in ("01", "02")] == [
        ["go", "stop"],
        ["go", "stop", "goC", "stopC"],
    ]
    assert "leaves out sub-01_ses-post_task-gng_run-1 (their runnum is n/a)" in study.notes[0]


def test_a_subject_who_lacks_a_session_gets_no_map_of_another_meaning(visits):
    fill(visits, "sub-03_ses-pre_task-gng", "sub-03_ses-year_task-gng")
    edges = [{"Source": "run", "Destination": "subject", "Filter": {"session": ["post"]}}]
    study, model = stated(visits, RUN, SUBJECT, Edges=edges)
    assert model.estimates(study.analysed("03")) == {} and model.pooled_sessions(study.runs) == []

    study, model = stated(visits, RUN, node("Subject", ["subject", "contrast"], [1], Formula="1 + session"))
    assert model.estimates(study.analysed("03")) == {} and len(model.estimates(study.analysed("01"))) == 4
    assert "session would be relative to pre, and elsewhere to post" in study.notes[0]


def test_a_group_that_lacks_a_level_is_named(designs):
    people = PEOPLE.assign(group=list("abcbbc"), arm=list("xxxyyy"))
    *_, lost = designs(node("Dataset", ["contrast", "arm"], [1], Formula="1 + group"), people=people)
    assert lost.units.empty and "relative to b, and elsewhere to a" in lost.dropped["04"]
    cells = node(
        "Dataset", ["contrast", "arm"], [1], (), [contrast("c", ["group[a]"], [1])], Formula="0 + group"
    )
    assert [list(design.lacking) for design in designs(cells, people=people)] == [[], [], ["c"], ["c"]]


def test_a_contrast_that_no_subject_has_the_runs_for_is_refused(visits):
    late = step("Threshold", "runnum", Threshold=5, Binarize=True, Output="late")
    subject = node("Subject", ["subject", "contrast"], [1, "late"], [late], [contrast("c", ["late"], [1])])
    with pytest.raises(DataError, match="No subject's runs can estimate 'c'"):
        stated(visits, RUN, subject)


def test_a_filter_on_runs_sets_the_mean_and_two_meanings_of_a_name_are_refused(visits):
    edges = [{"Source": "run", "Destination": "subject", "Filter": {"run": [1], "session": ["pre"]}}]
    study, model = stated(visits, RUN, SUBJECT, Edges=edges)
    assert model.estimates(study.analysed("01"))["go"] == Mean(
        ("sub-01_ses-pre_task-gng_run-1",), ({"go": 1},)
    )
    edges.append({"Source": "run", "Destination": "dataset"})
    with pytest.raises(UsageError, match="different maps named 'go'"):
        stated(visits, RUN, SUBJECT, node("Dataset", ["contrast"], [1]), Edges=edges)


def test_sessions_reach_a_dataset_node_only_if_the_model_keeps_them_apart(visits):
    session, dataset = (
        node("Session", ["subject", "session", "contrast"], [1]),
        node("Dataset", ["contrast"], [1, "dose"]),
    )
    maps = units((None, "pre", "post")).query("subject < '03'")
    for nodes in (
        [session, dataset],
        [node("Dataset", ["contrast"], [1, "dose"], [step("Factor", "session")])],
    ):
        model = stated(visits, RUN, *nodes)[1]
        design = stated_designs(model, maps, PEOPLE)[0]
        assert model.wants_sessions and design.matrix["dose"].tolist() == [0, 5, 0, 5]
    model = stated(visits, RUN, session, SUBJECT, node("Dataset", ["contrast"], [1]))[1]
    assert not model.wants_sessions
    assert stated_designs(model, maps, PEOPLE)[0].units["session"].tolist() == [None, None]


def test_a_dataset_node_takes_one_session_of_each_subject_whatever_its_label(empty):
    labels = dict(zip(PEOPLE.index, "aabbcc", strict=True))
    fill(empty, *(f"sub-{subject}_ses-{label}_task-gng" for subject, label in labels.items()))
    put(empty.root / "participants.tsv", PEOPLE.assign(participant_id="sub-" + PEOPLE.index))
    dataset = node("Dataset", ["contrast"], [1, "age"], (), [contrast("older", ["age"], [1])])
    study, model = stated(empty, RUN, node("Session", ["subject", "session", "contrast"], [1]), dataset)
    design = load_design(study.participants, study.subjects, Grouping(model=model.stated.file.path))
    tests = schedule(design, expected_offers(study.runs, {"gng": model}, design)).tests
    assert [(one.subjects, one.sessions) for one in tests if one.kind == "model"] == [
        (list(labels), labels)
    ] * 2


def test_of_the_public_models_only_those_that_denoise_are_refused(shared):
    paths = sorted((shared / "data/models").glob("*.json"))
    assert len(paths) == 19
    for path in paths:
        if "ds2799" in path.name:
            with pytest.raises(UsageError, match="--confounds"):
                read_stats_model(path)
        else:
            assert len(read_stats_model(path).nodes) == len(json.loads(path.read_text())["Nodes"])
