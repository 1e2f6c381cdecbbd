"""A group test's files, on planted effects."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.map_tests import Inference, inference_wording, write_test
from bids_fnorm.analyses.map_tests.cluster_table import COLUMNS
from bids_fnorm.analyses.map_tests.permuting import permuted_test
from bids_fnorm.anatomy.atlases import Atlas
from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import read_json
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.grid import Grid
from bids_fnorm.report.sections.references import cited_in
from bids_fnorm.statistics.group import difference_hypothesis, mean_hypothesis
from bids_fnorm.statistics.linear import Hypothesis
from bids_fnorm.statistics.permutation import family_wise, null_maxima, null_residuals

GRID = Grid((16, 14, 12), np.array([[-4, 0, 0, 30], [0, 4, 0, -20], [0, 0, 4, -10], [0, 0, 0, 1.0]]))
MASK = np.pad(np.ones((14, 12, 10), bool), 1)
ATLAS = Atlas(1 + (np.indices(GRID.shape)[0] > 7), {1: "Right", 2: "Left"}, "Sides")
UP, DOWN = (4, 7, 6), (12, 5, 4)


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path, None, GRID, MASK, (), ("before",), None, {}, {})


def planted(rng, amounts):
    """Smooth noise, with a bump at UP and a dip at DOWN of each subject's amount."""
    effect = np.zeros(GRID.shape)
    effect[UP], effect[DOWN] = 1, -1
    effect = ndimage.gaussian_filter(effect, 1)
    noise = ndimage.gaussian_filter(rng.standard_normal((len(amounts), *GRID.shape)), (0, 1, 1, 1))
    return (noise / noise.std() + np.multiply.outer(amounts, effect / effect.max()))[:, MASK].astype("f4")


def write(cohort, maps, hypothesis, permutations=199, seed=0):
    inference = Inference(0.05, permutations, seed, ATLAS)
    where = {"folder": "glm", "entities": {"task": "x"}, "about": "all", "sidecar": {"Subjects": ["a"]}}
    return write_test(cohort, lambda: iter(maps), hypothesis, inference, **where)


def mean_of(count):
    return mean_hypothesis(np.empty((count, 0)))


def image(cohort, stat):
    return nib.load(cohort.out / f"group/glm/task-x_stat-{stat}_statmap.nii.gz").get_fdata()


def clusters(cohort):
    path = cohort.out / "group/glm/task-x_clusters.tsv"
    return read_results(path), read_json(path.with_suffix(".json"))


def test_planted_effects_of_both_signs_are_found_and_named(cohort, rng):
    maps = planted(rng, np.full(20, 5.0))
    row = write(cohort, maps, mean_of(20))
    t, p, (table, sidecar) = image(cohort, "t"), image(cohort, "pFWE"), clusters(cohort)
    np.testing.assert_allclose(t[MASK], stats.ttest_1samp(maps.astype(float), 0).statistic, atol=1e-4)
    tops = table[table["peak"] == 1]
    assert tops[["sign", "region"]].values.tolist() == [["positive", "Right"], ["negative", "Left"]]
    np.testing.assert_allclose(tops[["x", "y", "z"]], GRID.world(np.array([UP, DOWN])), atol=4)
    assert tops["statistic"].tolist() == pytest.approx([t.max(), t.min()])
    assert tops["p_fwe"].tolist() == [1 / 200] * 2 and (p[~MASK] == 1).all()
    assert tops["voxels"].sum() == (p <= 0.05).sum() == row["fwe_voxels"] == tops["volume_mm3"].sum() / 64
    assert tops["regions"].iloc[0] == "Right (100%)"
    assert (row["clusters"], row["permutations"], row["scheme"]) == (2, 199, "sign flips")
    assert (cohort.out / row["file"]).name == "task-x_stat-t_statmap.nii.gz"
    assert (sidecar["ClusterRule"], sidecar["Subjects"]) == ("pFWE <= 0.05", ["a"])
    assert not any(cohort.scratch.iterdir()) and not cohort.notes


def test_without_permutations_clusters_pass_the_false_discovery_rate(cohort, rng):
    row = write(cohort, planted(rng, np.full(20, 3.0)), mean_of(20), permutations=0)
    table, sidecar = clusters(cohort)
    assert table[table["peak"] == 1]["voxels"].sum() == (image(cohort, "q") <= 0.05).sum() > 0
    assert table["p_fwe"].isna().all() and sidecar["ClusterRule"] == "q <= 0.05"
    assert not list(cohort.out.rglob("*pFWE*")) and "No permutations" in inference_wording([row])


def test_an_f_test_has_no_effect_and_no_sign(cohort, rng):
    group = np.repeat([0, 1, 2], 10)
    hypothesis = Hypothesis(np.eye(3)[group], np.diff(np.eye(3), axis=0), True, group)
    row = write(cohort, planted(rng, 6.0 * (group == 1)), hypothesis)
    written = {path.name.split("_")[1] for path in cohort.out.rglob("*.nii.gz")}
    assert written == {"stat-F", "stat-q", "stat-dof", "stat-pFWE"} and row["statistic"] == "F"
    assert image(cohort, "pFWE")[UP] <= 0.05 and clusters(cohort)[0]["sign"].isna().all()


def test_too_few_relabellings_are_said_once_and_leave_a_header(cohort, rng):
    for _ in range(2):
        row = write(cohort, planted(rng, np.full(5, 30.0)), mean_of(5))
    (note,), (table, _) = cohort.notes, clusters(cohort)
    assert "only 16 relabellings" in note and "0.0625" in note and row["smallest_p_fwe"] == 1 / 16
    assert list(table) == list(COLUMNS) and table.empty
    assert "all 16 that exist" in inference_wording([row])


def test_groups_that_mirror_each_other_cannot_reach_one_in_twenty(cohort, rng):
    first = np.arange(6) < 3
    hypothesis = Hypothesis(np.column_stack([first, ~first]), np.array([[1, -1]]))
    assert write(cohort, planted(rng, 50.0 * first), hypothesis)["smallest_p_fwe"] == 0.1
    assert "under 0.1," in cohort.notes[0]


@pytest.mark.parametrize(("size", "warned"), [(3, True), (7, False)])
def test_a_very_small_group_beside_a_larger_is_warned_of(cohort, rng, size, warned):
    write(cohort, planted(rng, np.zeros(15)), difference_hypothesis(np.arange(15) < size), permutations=19)
    assert [note[:39] for note in cohort.notes] == ["A group of 3 is tested beside one of 12"] * warned


def test_a_p_of_exactly_the_level_stays_in_its_cluster(cohort, rng):
    row = write(cohort, planted(rng, np.full(20, 5.0)), mean_of(20), permutations=19)
    assert (image(cohort, "pFWE") <= 0.05).sum() == row["fwe_voxels"] > 0


def test_the_scratch_file_gives_the_p_of_the_maps_in_memory(tmp_path, rng):
    age = rng.normal(40, 10, 20)
    maps = np.stack([planted(rng, 0.2 * age), 5 + planted(rng, np.zeros(20))], axis=1)
    hypothesis = Hypothesis(np.column_stack([np.ones(20), age, rng.random(20)]), np.eye(3)[1:2], measures=2)
    ours, model = (
        permuted_test(iter(maps), hypothesis, MASK, 70, 0, Workers(1), tmp_path / "x"),
        hypothesis.model,
    )
    maxima = null_maxima([null_residuals(maps, model)], model, ours.relabellings.bases(range(70)), MASK)
    assert len(set(ours.p)) > 10
    np.testing.assert_array_equal(ours.p, family_wise(ours.test.heights, MASK, maxima, False).p)


def test_the_bytes_follow_the_seed_and_not_the_workers(cohort, rng):
    first = np.arange(24) < 9
    maps, hypothesis = planted(rng, 2.0 * first), difference_hypothesis(first, rng.standard_normal(24))
    found = []
    for count, seed in ((1, 0), (2, 0), (1, 1)):
        with Workers(count) as workers:
            row = write(replace(cohort, workers=workers), maps, hypothesis, seed=seed)
        found.append((cohort.out / "group/glm/task-x_stat-pFWE_statmap.nii.gz").read_bytes())
    assert found[0] == found[1] != found[2]
    text = inference_wording([row, row | {"permutations": 0}])
    assert (
        "sign flips of the residuals" in text and "199 drawn at random" in text and "1 of the 2 maps" in text
    )
    assert [work.split()[0] for work in cited_in(text, {})] == ["Smith", "Winkler"]


def test_voxels_without_values_or_variance_are_in_no_cluster(cohort, rng):
    maps = planted(rng, np.full(20, 5.0))
    maps[3, 0], maps[:, 1], maps[:, 2] = np.nan, 0, 7
    row = write(cohort, maps, mean_of(20))
    p = image(cohort, "pFWE")[MASK]
    assert np.isnan(p[0]) and p[1] == p[2] == 1 and row["clusters"] == 2 and row["max_t"] > 10
