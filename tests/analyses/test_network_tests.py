"""Family-wise p and clusters of the task ICA's networks, with a planted difference between groups."""

import dataclasses

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from analyses.running import run

from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.task_ica import analysis as ica
from bids_fnorm.analyses.task_ica import section
from bids_fnorm.anatomy.tissues import tissue_maps
from bids_fnorm.decomposition.spectra import CENTRES_HZ
from bids_fnorm.formats.files import read_json
from bids_fnorm.formats.images import read_image
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Grouping
from bids_fnorm.outputs.reductions import TaskSeries
from bids_fnorm.outputs.summaries import write_group_summary

GRID = Grid((20, 24, 18), nib.affines.from_matvec(np.diag([-8, 8, 8]), [76, -108, -56]))
PEAKS, EXTRA = [(-38, -24, 56), (0, -84, 8), (0, -54, 28)], (44, -28, 48)
SUBJECTS = tuple(f"{number:02d}" for number in range(1, 17))


class InMemoryCohort(Cohort):
    def task_series(self, subject, task, arm):
        return self.series[subject, task, arm]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """In group a, the network that follows the task also takes in a region on the right."""
    folder, mask = tmp_path_factory.mktemp("stored"), tissue_maps(GRID)["brain"] > 0.5
    points, rng, series = GRID.world(np.argwhere(mask)), np.random.default_rng(0), {}
    *nets, extra = (np.exp(-((points - peak) ** 2).sum(1) / 400) for peak in (*PEAKS, EXTRA))
    for number, subject in enumerate(SUBJECTS):
        courses, evoked = rng.normal(size=(100, 3)), rng.normal(size=(100, 1))
        courses[:, :1] += 2 * evoked
        own = [nets[0] + 0.3 * extra * (number < 7), *nets[1:]]
        u, s, vt = np.linalg.svd(courses @ own + 0.2 * rng.normal(size=(100, len(points))), False)
        reduced, noise = (u[:, :5], (s[:5, None] * vt[:5]).astype("f4")), np.array([CENTRES_HZ < 0.25], float)
        series[subject, "tones", "before"] = TaskSeries(
            *reduced, (100,), (2.0,), evoked, ("tone",), np.ones(100, bool), noise=noise
        )
    people = {"participant_id": [f"sub-{s}" for s in SUBJECTS], "group": ["a"] * 7 + ["b"] * 9}
    pd.DataFrame(people).to_csv(folder / "participants.tsv", sep="\t", index=False)
    design = load_design(folder / "participants.tsv", SUBJECTS, Grouping(groups=("a", "b")))
    return InMemoryCohort(folder, None, GRID, mask, SUBJECTS, ("before",), design, {}, series)


def analysed(cohort, out, **options):
    run(dataclasses.replace(cohort, out=out), [ica], n_components=3, **options)
    return read_results(out / "group/ica/task-tones_tests.tsv")


def test_the_featured_networks_difference_has_its_cluster(cohort, tmp_path):
    tests, folder = analysed(cohort, tmp_path), tmp_path / "group/ica"
    assert tests["test"].tolist() == ["all", "difference"] and (tests["permutations"] == 1000).all()
    component, stem = tests["component"][1], "group-aMinusB_desc-before"
    top = read_results(folder / f"task-tones_ic-{component}_{stem}_clusters.tsv").iloc[0]
    assert top["sign"] == "positive" and top["p_fwe"] < 0.01 and top["region"].endswith("_R")
    assert np.linalg.norm(top[["x", "y", "z"]].to_numpy(float) - EXTRA) < 15

    stack = folder / f"task-tones_{stem}_stat-t_statmap"
    volume = read_json(stack.with_suffix(".json"))["Components"].index(component)
    together = read_image(stack.with_suffix(".nii.gz"))[0][..., volume]
    np.testing.assert_allclose(read_image(tmp_path / tests["file"][1])[0], together, atol=1e-5)
    clusters = read_results(folder / f"task-tones_{stem}_clusters.tsv")
    assert clusters[clusters["component"] == component]["statistic"].max() == pytest.approx(top["statistic"])
    assert "1000 drawn at random" in read_json(tmp_path / "group/desc-ica_summary.json")["methods"]
    assert not [path for path in (tmp_path / ".work").rglob("*") if path.is_file()]


def test_permutations_that_are_asked_for_reach_every_network(cohort, tmp_path):
    tests = analysed(cohort, tmp_path, permutations=40)
    compared = read_results(tmp_path / "group/ica/task-tones_differences.tsv")["component"].tolist()
    assert len(compared) > 1 and tests[tests["test"] == "difference"]["component"].tolist() == compared
    assert len(list(tmp_path.glob("group/ica/*stat-pFWE*.gz"))) == len(compared) + 1


@pytest.mark.parametrize(("level", "finding"), [(0.1, "differ in 1 of 3"), (1e-12, "differ in none of")])
def test_the_false_discovery_rate_is_the_one_asked_for(cohort, tmp_path, level, finding):
    tests, folder = analysed(cohort, tmp_path, permutations=0, fdr=level), tmp_path / "group/ica"
    stem = "task-tones_group-aMinusB_desc-before"
    passing = (read_image(folder / f"{stem}_stat-q_statmap.nii.gz")[0] <= level).sum()
    counts = read_results(folder / "task-tones_differences.tsv").filter(like="_voxels")
    clusters = read_results(folder / f"{stem}_clusters.tsv").query("peak == 1")
    assert counts.to_numpy().sum() == clusters["voxels"].sum() == passing
    alone = read_image(tmp_path / tests["file"][1].replace("stat-t", "stat-q"))[0]
    assert tests["positive_voxels"][1] + tests["negative_voxels"][1] == (alone <= level).sum()
    write_group_summary(tmp_path, {"verdict": "untested", "groups": ["a", "b"]})
    assert finding in section.build(tmp_path).finding
