"""The clinical analyses and their report sections, on stored results with planted group differences."""

import dataclasses
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from analyses.running import run
from scipy import stats

from bids_fnorm.analyses.classification import analysis as classify
from bids_fnorm.analyses.classification import section as classification
from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.analyses.connectivity import analysis as fnc
from bids_fnorm.analyses.connectivity import section as connectivity
from bids_fnorm.analyses.glm import analysis as glm
from bids_fnorm.analyses.glm import section as groups
from bids_fnorm.analyses.joint_ica import analysis as jica
from bids_fnorm.analyses.joint_ica import section as joint
from bids_fnorm.analyses.task_ica import analysis as ica
from bids_fnorm.anatomy.tissues import tissue_maps
from bids_fnorm.decomposition.spectra import CENTRES_HZ
from bids_fnorm.errors import NoMatchError, UsageError
from bids_fnorm.formats.files import read_json
from bids_fnorm.formats.images import read_image, write_image
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Grouping
from bids_fnorm.outputs import names
from bids_fnorm.outputs.reductions import TaskSeries
from bids_fnorm.outputs.summaries import write_group_summary
from bids_fnorm.report.blocks import Figure, Section

GRID = Grid((20, 24, 18), nib.affines.from_matvec(np.diag([-8, 8, 8]), [76, -108, -56]))
PEAKS = [[(52, -20, 8), (-52, -20, 8)], [(0, -54, 28), (0, 52, 8)], [(-38, -24, 56)], [(0, -84, 8)]]
SUBJECTS = tuple(f"{number:02d}" for number in range(1, 21))
WHITE = np.tile(CENTRES_HZ < 0.25, (2, 1)).astype(float)
PATIENT = np.arange(20) % 2 == 1
GROUPS = ("=control $x_$", "patient <b>")
AGE = np.random.default_rng(1).normal(40, 10, 20).round(1)
WEIGHT = np.random.default_rng(2).normal(2 - 1.5 * PATIENT, 0.2)
GAIN = np.repeat(np.linspace(1, 3, 10), 2)  # of a second joint pattern, the same in both groups


class InMemoryCohort(Cohort):
    def task_series(self, subject, task, arm):
        return self.series[subject, task, arm]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Patients have less of one joint pattern and, in the second arm only, lack one connection."""
    folder, mask = tmp_path_factory.mktemp("stored"), tissue_maps(GRID)["brain"] > 0.5
    points, maps, series = GRID.world(np.argwhere(mask)), {}, {}
    nets = np.array([sum(np.exp(-((points - p) ** 2).sum(1) / 400) for p in peaks) for peaks in PEAKS])
    for subject, patient, weight, gain in zip(SUBJECTS, PATIENT, WEIGHT, GAIN, strict=True):
        for arm in names.ARMS:
            rng = np.random.default_rng(int(subject))
            courses, evoked = rng.normal(size=(120, 4)), rng.normal(size=(120, 1))
            courses[:, 1] += 1.5 * courses[:, 0] * (arm == "before" or not patient)
            courses[:, 2:] += 2 * evoked
            u, s, vt = np.linalg.svd(courses @ nets + 0.1 * rng.normal(size=(120, len(points))), False)
            reduced = u[:, :6], (s[:6, None] * vt[:6]).astype("f4")
            series[subject, "tones", arm] = TaskSeries(
                *reduced, (50, 70), (2.0, 2.0), evoked, ("tone",), np.ones(120, bool), noise=WHITE
            )
            patterns = {
                ("tones", "tone"): gain * nets[0] + weight * nets[2],
                ("words", "blank"): 0,
                ("words", "word"): gain * nets[1] + weight * nets[3],
            }
            for contrast, pattern in patterns.items():
                maps[subject, *contrast, arm, "effect"] = path = folder / f"{subject}{contrast[1]}{arm}.nii"
                write_image(path, unmask(pattern + 0.1 * rng.normal(size=len(points)), mask), GRID)
    table = {"participant_id": [f"sub-{s}" for s in SUBJECTS], "group": np.take(GROUPS, PATIENT), "age": AGE}
    pd.DataFrame(table)[::-1].to_csv(folder / "participants.tsv", sep="\t", index=False)
    design = load_design(folder / "participants.tsv", SUBJECTS, Grouping(groups=GROUPS, covariates=["age"]))
    return InMemoryCohort(folder, None, GRID, mask, SUBJECTS, names.ARMS, design, maps, series)


def analysed(cohort, out, analyses, **options):
    cohort = run(dataclasses.replace(cohort, out=out, kept={}), analyses, **options)
    return out


@pytest.fixture(scope="module")
def out(stored, tmp_path_factory):
    return analysed(stored, tmp_path_factory.mktemp("grouped"), (glm, ica, fnc, classify, jica))


def table(out, name):
    return read_results(out / "group" / f"{name}.tsv")


def drawn(block):
    """The number of figures, each of which must render. All that is listed or led to must exist."""
    assert all(path.exists() for path in getattr(block, "files", ()))
    if isinstance(block, Section):
        assert all(layer.path.exists() for one in block.maps for layer in one.layers)
        return sum(map(drawn, block.blocks))
    return isinstance(block, Figure) and bool(block.data_uri())


def test_group_maps_are_least_squares_with_the_covariate(stored, out):
    maps = np.array([stored.contrast_map(subject, "tones", "tone", "after") for subject in SUBJECTS])
    design = np.column_stack([~PATIENT, np.ones(20), AGE])
    solver, groups = np.linalg.pinv(design), np.array([~PATIENT, PATIENT], float)
    leftover = np.eye(20) - design @ solver
    variances = np.linalg.solve(groups @ leftover**2 @ groups.T, groups @ (leftover @ maps) ** 2)  # unbiased
    t = solver[0] @ maps / np.sqrt(groups @ solver[0] ** 2 @ variances)
    stem = "group/glm/task-tones_contrast-tone_group-{}_desc-after_stat-{}_statmap.nii.gz"
    dof = read_image(out / stem.format("controlxMinusPatientb", "dof"))[0][stored.mask]
    assert 7 < dof.min() < dof.max() <= 17
    for label, stat, expected in [
        ("controlxMinusPatientb", "t", t),
        ("controlxMinusPatientb", "q", stats.false_discovery_control(2 * stats.t.sf(abs(t), dof))),
        ("patientb", "effect", maps[PATIENT].mean(0)),
    ]:
        np.testing.assert_allclose(
            read_image(out / stem.format(label, stat))[0][stored.mask], expected, atol=1e-4
        )


def test_the_lost_connection_is_found_in_its_arm_and_as_an_interaction(out):
    pairs, anova = table(out, "fnc/task-tones_pairs"), table(out, "fnc/task-tones_anova")
    found = pairs[pairs["q"] < 0.01]
    assert found["arm"].tolist() == ["after"] and found["difference"].item() > 0.8
    assert {found["name_a"].item(), found["name_b"].item()} == {"auditory", "default-mode"}
    strongest = anova[anova["effect"] == "interaction"].nlargest(1, "F")
    assert {strongest["name_a"].item(), strongest["name_b"].item()} == {"auditory", "default-mode"}
    assert strongest["q"].item() < 1e-4


def test_only_the_arm_with_a_difference_is_classified(out):
    accuracy = table(out, "classify/task-tones_accuracy").set_index(["classifier", "arm"])
    assert len(accuracy) == 8
    assert accuracy.at[("connectivity", "after"), "balanced_accuracy"] > 0.95
    assert accuracy.at[("connectivity", "after"), "p_chance"] == 0.005
    assert accuracy.at[("connectivity", "before"), "p_chance"] > 0.05
    change = table(out, "classify/task-tones_comparison").iloc[0]
    assert change["change"] > 0.3 and change["p_uncorrected"] < change["p_corrected"] < 0.05


def test_classifiers_count_at_the_false_discovery_rate_asked_for(stored, out, tmp_path, monkeypatch):
    assert "told apart by none" not in classification.build(out).finding
    shutil.copytree(out / "group/ica", tmp_path / "group/ica")
    monkeypatch.setattr(classify, "_shapelet_lengths", lambda *_: [])
    analysed(stored, tmp_path, [classify], fdr=0.001)  # under the least p of 199 permutations
    assert "told apart by none" in classification.build(tmp_path).finding
    assert "shapelets" not in read_json(names.analysis_summary(tmp_path, "classify"))["methods"]


def test_the_planted_joint_component_is_found_and_placed(out):
    summary = read_json(names.analysis_summary(out, "jica"))
    assert summary["headline"]["features"] == ["tones:tone", "words:word"]
    loadings = table(out, "jica/desc-after_loadings")
    assert loadings["participant_id"].tolist() == [f"sub-{subject}" for subject in SUBJECTS]
    likeness = np.corrcoef(WEIGHT, loadings.iloc[:, 1:].T)[0, 1:]
    component = likeness.argmax() + 1
    assert likeness.max() > 0.99 and summary["featured"] == [component]
    peak = table(out, "jica/desc-after_regions").query(f"component == {component}").iloc[0]
    assert peak["region"] in ("Precentral", "Postcentral") and peak["right_volume_cm3"] == 0
    marginals = table(out, "jica/desc-after_marginals").query("axis == 'x'")
    assert marginals["first"].sum() == pytest.approx(1) and marginals["difference"] @ marginals["value"] > 0


def test_sections_draw(out):
    assert [drawn(section.build(out)) for section in (connectivity, classification, joint)] == [1, 1, 3]
    assert drawn(groups.build(out)) == 0 and len(groups.build(out).maps) == 3 * 4


def test_a_difference_that_is_not_that_of_the_means_says_so(out):
    for section in (connectivity, joint):
        captions = [getattr(block, "caption", "") for block in section.build(out).walk()]
        assert any(f"minus {GROUPS[1]}, adjusted for age" in caption for caption in captions)


def test_each_finding_says_what_was_planted_and_in_which_arm(out):
    write_group_summary(out, {"verdict": "improved"})
    (number,) = read_json(names.analysis_summary(out, "jica"))["featured"]
    assert (
        f"differ in component #{number} after the warp (component #{number} before"
        in joint.build(out).finding
    )
    assert connectivity.build(out).finding == (
        "The groups differ in 1 of 6 connections after the warp (0 before it), most clearly auditory with "
        "default-mode in tones."
    )
    write_group_summary(out, {"verdict": "unchanged"})
    assert (
        connectivity.build(out).finding
        == "The groups differ in 0 of 6 connections before the warp (1 after it)."
    )


def test_without_groups_the_rest_still_runs_and_the_evoked_response_can_go(stored, out, tmp_path):
    cohort = dataclasses.replace(stored, design=load_design(None, SUBJECTS, Grouping()))
    analysed(cohort, tmp_path, (glm, ica, fnc, jica), fnc_remove_evoked=True, jica_components=3)
    with pytest.raises(Skipped, match=r"participants\.tsv"):
        run(cohort, [classify])
    assert table(tmp_path, "jica/desc-before_loadings").shape == (20, 4)
    kept, removed = (table(folder, "fnc/task-tones_pairs") for folder in (out, tmp_path))
    driven = kept[["name_a", "name_b"]].isin(["visual", "left-sensorimotor"]).all(axis=1)
    assert kept["mean"][driven].min() > 0.8 and removed["mean"][driven].abs().max() < 0.15
    assert all(drawn(section.build(tmp_path)) for section in (connectivity, joint))
    assert not any(section.build(tmp_path).warnings for section in (groups, connectivity, joint))
    assert classification.build(tmp_path) is None


def test_a_subject_without_a_map_is_named_and_the_rest_keep_their_groups(stored, tmp_path):
    maps = {key: path for key, path in stored.maps.items() if key[:2] != ("03", "words")}
    analysed(dataclasses.replace(stored, maps=maps), tmp_path, [jica])
    assert "contrast map: 03." in read_json(names.analysis_summary(tmp_path, "jica"))["notes"][-1]
    assert table(tmp_path, "jica/tests")["q"].min() < 1e-6


def test_a_component_that_is_one_subjects_artefact_is_flagged(stored, out, tmp_path):
    write_image(tmp_path / "wild.nii", np.random.default_rng(0).laplace(size=GRID.shape), GRID)
    maps = stored.maps | {("07", "tones", "tone", arm, "effect"): tmp_path / "wild.nii" for arm in names.ARMS}
    analysed(dataclasses.replace(stored, maps=maps), tmp_path, [jica], jica_components=3)
    assert "(sub-07)" in read_json(names.analysis_summary(tmp_path, "jica"))["notes"][-1]
    assert table(out, "jica/tests")["top_subject_share"].max() < 0.2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"jica_features": ("tones", "wrds")}, NoMatchError, "words:word"),
        ({"jica_features": ("tones", "tones:tone")}, UsageError, "at least two"),
        ({"jica_components": 21}, UsageError, "20 subjects allow"),
    ],
)
def test_bad_joint_options_are_refused(stored, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        analysed(stored, tmp_path, [jica], **options)


def test_each_task_is_analysed_in_its_own_mask_even_if_they_share_no_voxel(stored, tmp_path):
    upper = stored.mask & (np.indices(GRID.shape)[2] >= 9)
    masks = {"tones": upper, "words": stored.mask & ~upper}
    cohort = run(dataclasses.replace(stored, out=tmp_path, mask=upper, task_masks=masks), [glm])
    for task, contrast in [("tones", "tone"), ("words", "word")]:
        name = f"group/task-{task}_contrast-{contrast}_desc-after_stat-t_statmap.nii.gz"
        assert np.array_equal(read_image(tmp_path / name)[0] != 0, masks[task])
    with pytest.raises(Skipped, match=r"Only 0 voxels .* in tones and words.*--jica-features"):
        run(cohort, [jica])
