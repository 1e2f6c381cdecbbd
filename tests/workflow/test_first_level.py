"""From a plan to a subject's maps, and what the fit of the warps is kept from; on series made here."""

import json

import nibabel as nib
import numpy as np
import pytest
from inputs.model_files import VOLUMES, contrast, events, fill, node, run_node, step, write_model
from inputs.tiny_dataset import Tiny
from nilearn.glm.first_level import compute_regressor

from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import differences
from bids_fnorm.inputs.confounds import load_confounds
from bids_fnorm.outputs import names
from bids_fnorm.report.sections.first_level_methods import first_level_methods
from bids_fnorm.settings import Settings, with_defaults
from bids_fnorm.workflow.plan import Plan
from bids_fnorm.workflow.runs.first_level import FirstLevel
from bids_fnorm.workflow.stages.reduce import _nuisance

STEMS = [f"sub-01_ses-{session}_task-gng_run-{run}" for session in "ab" for run in (1, 2)]
SLOPES = (0.1, 0.1, 0.3, 0.3)
X = ["trial_type.go", "trial_type.stop", "gain"]
BOTH = contrast("both", X[:2], [[1, 0], [0, 1]], "F")
RUN = run_node(
    X, step("Demean", "gain"), step("Convolve", X), contrasts=[contrast("gain", ["gain"], [1]), BOTH]
)


@pytest.fixture
def dataset(tmp_path):
    return fill(Tiny(tmp_path / "study"), *STEMS)


def planned(dataset, **options):
    settings = with_defaults(
        Settings(bids_dir=dataset.root, output_dir=dataset.root.parent / "out", **options)
    )
    study = dataset.check(model=settings.model)
    return Plan(settings, Records(settings.output_dir), study, study.grid, [()])


def modulated(seed):
    table = events(seed)
    condition = np.array([table["onset"], table["duration"], table["gain"] - table["gain"].mean()])
    return compute_regressor(condition, "spm", 2.0 * np.arange(VOLUMES))[0][:, 0]


def test_planted_slopes_come_back_pooled_by_session_and_as_a_difference(dataset, rng):
    change = contrast("change", ["session.a", "session.b"], [-1, 1])
    model = write_model(dataset, RUN, node("Subject", ["subject", "contrast"], ["session.*"], (), [change]))
    plan = planned(dataset, model=model, paired_sessions=("ses-a", "b"))
    (task,) = plan.subject("01").tasks
    first = FirstLevel(plan.context, "01", task, np.ones((3, 4, 2), bool))
    for seed, run in enumerate(task.runs):
        series = 100 + SLOPES[seed] * modulated(seed) + 0.05 * rng.standard_normal((24, VOLUMES))
        for arm in names.ARMS:
            first.add(run, arm, series.astype(np.float32))
    _, result = first.write()

    def path(label, stat, session=None):
        return names.first_level(plan.context.out, "01", "gng", label, "after", stat, session)

    def mean(*place):
        return nib.load(path(*place)).get_fdata().mean()

    assert [mean("gain", "effect", session) for session in "ab"] == pytest.approx([0.1, 0.3], abs=0.005)
    assert mean("gainChange", "effect") == pytest.approx(0.2, abs=0.005)
    assert 0.15 < mean("gain", "effect") < 0.25 and mean("both", "F") < 2
    assert result["stats"]["both"] == result["sessions"]["a"]["both"] == ["F", "z"]
    assert result["sessions"]["a"]["gainChange"] == []
    sidecar = json.loads(path("both", "F").with_suffix("").with_suffix(".json").read_text())
    assert sidecar["NumeratorDegreesOfFreedom"] == 2 and len(sidecar["RunWeights"]) == 4
    text = first_level_methods({"models": plan.model_facts(), "settings": {"smoothing_fwhm": 6}})
    for said in (
        "Demean of gain",
        "regressed on session.*",
        "pooled their sessions (a, b)",
        "F contrasts (both)",
    ):
        assert said in text


def test_paired_sessions_add_to_finished_work_without_a_conflict(dataset, caplog):
    caplog.set_level("INFO")
    before, after = (planned(dataset, paired_sessions=pair).subject("01") for pair in (None, ("a", "b")))
    old, new = before.tasks[0].modelling, after.tasks[0].modelling
    assert old.extras == {f"the contrast {name} of the task gng": {name: 1.0} for name in ("go", "stop")}
    assert old.id != new.id and not differences(vars(old), new)
    assert before.tasks[0].warping.id == after.tasks[0].warping.id
    assert "pool their sessions (a, b)" in caplog.text


def test_a_modulator_is_kept_from_the_fit_or_else_its_task_is_named(dataset):
    plain, plan = planned(dataset), planned(dataset, model=write_model(dataset, RUN))
    run = plan.study.fitted("01")[0]

    def left(model):
        basis = _nuisance(run, load_confounds(run, "basic"), model)[0]
        return np.var(modulated(0) - basis @ (basis.T @ modulated(0))) / np.var(modulated(0))

    assert left(None) > 0.3 and left(plan.models["gng"]) < 0.001
    unaware = plain.reducing("01")
    plan.records.finish(plan.reducing("01"), [])
    assert plan.reducing("01").id != unaware.id and plan.seen_tasks(["01"]) == set()

    plain.records.finish(unaware, [])
    later = planned(dataset, model=write_model(dataset, RUN))
    assert later.reducing("01").id == plain.reducing("01").id and later.seen_tasks(["01"]) == {"gng"}


def test_a_model_of_conditions_alone_leaves_the_fit_as_it_is(dataset):
    model = write_model(dataset, run_node(["trial_type.*", "csf"], step("Convolve", "trial_type.*")))
    assert planned(dataset, model=model).reducing("01").id == planned(dataset).reducing("01").id
