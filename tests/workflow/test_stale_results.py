"""What changes a result by an unusual way must still keep a later call from returning the old one."""

import json

import pandas as pd
from inputs.model_files import fill, node, run_node, stated, step
from inputs.tiny_dataset import Tiny, put
from studies import call

from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step
from bids_fnorm.settings import Settings
from bids_fnorm.simulation.study import write_study
from bids_fnorm.workflow.subject_plan import plan_task, with_model


def test_a_task_that_turns_out_to_be_rest_is_censored_as_rest_in_everyone(tmp_path):
    root, out = tmp_path / "bids", tmp_path / "out"
    write_study(root, subjects=4, voxel_mm=12.0, rest_volumes=120, task_volumes=40)
    for path in list(root.rglob("*task-*")):
        if "task-rest" in path.name:
            path.rename(path.with_name(path.name.replace("task-rest", "task-eyes")))
        else:
            path.unlink()
    for path in root.rglob("*_timeseries.tsv"):
        table = pd.read_csv(path, sep="\t").assign(framewise_displacement=0.1)
        table.loc[20, "framewise_displacement"] = 0.7
        put(path, table)

    def censored():
        records = out.glob("logs/records/reduce-*.json")
        return {json.loads(path.read_text())["result"]["rest_censored"] for path in records}

    assert call(root, out, "participant1") == 0
    assert censored() == {0}
    as_rest = ("--rest-task", "eyes", "--overwrite")
    assert call(root, out, "participant1", *as_rest, "--participant-label", "01") == 0
    assert call(root, out, "participant1") == 0
    assert censored() == {1}


def test_a_map_goes_when_a_models_filter_no_longer_passes_its_subject(tmp_path):
    dataset = fill(Tiny(tmp_path / "study"), "sub-01_task-gng", "sub-02_task-gng")
    nodes = run_node(["gain"], step("Convolve", "gain")), node("Subject", ["subject", "contrast"], [1])
    edge = {"Source": "run", "Destination": "subject", "Filter": {"quality": ["good"]}}
    settings = Settings(bids_dir=dataset.root, output_dir=tmp_path / "out")

    def modelling(quality):
        put(dataset.root / "participants.tsv", f"participant_id\tquality\nsub-01\tgood\nsub-02\t{quality}\n")
        study, model = stated(dataset, *nodes, Edges=[edge])
        records, warp = Records(settings.output_dir), Step("warp")
        tasks = (plan_task(settings, records, (run,), warp, None) for run in study.runs)
        return [with_model(task, model, settings).modelling.id for task in tasks]

    before, after = modelling("good"), modelling("poor")
    assert before[0] == after[0] and before[1] != after[1]
