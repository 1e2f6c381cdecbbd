"""The task ICA and the comparisons, on subjects whose networks are misplaced before and in place after."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from analyses.running import run
from scipy import stats

from bids_fnorm.analyses import other_outputs
from bids_fnorm.analyses.before_after import analysis as before_after
from bids_fnorm.analyses.before_after import section as before_after_section
from bids_fnorm.analyses.cohort import Cohort, Prospect, Skipped
from bids_fnorm.analyses.glm import analysis as glm
from bids_fnorm.analyses.other_outputs import analysis as compare
from bids_fnorm.analyses.other_outputs import section as compare_section
from bids_fnorm.analyses.task_ica import analysis as ica
from bids_fnorm.analyses.task_ica import files as ica_files
from bids_fnorm.analyses.task_ica import section as task_ica
from bids_fnorm.anatomy.tissues import tissue_maps
from bids_fnorm.decomposition.spectra import CENTRES_HZ
from bids_fnorm.errors import MissingInputError, UsageError
from bids_fnorm.formats.files import read_json
from bids_fnorm.formats.images import write_image
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Grouping
from bids_fnorm.outputs import names
from bids_fnorm.outputs.reductions import TaskSeries, write_reduction
from bids_fnorm.outputs.summaries import write_group_summary
from bids_fnorm.report.blocks import Figure, Section

GRID = Grid((20, 24, 18), nib.affines.from_matvec(np.diag([-8, 8, 8]), [76, -108, -56]))
PEAKS = [
    [(52, -20, 8), (-52, -20, 8)],
    [(0, -54, 28), (0, 52, 8)],
    [(-38, -24, 56), (38, -24, 56)],
    [(0, -84, 8)],
]
SUBJECTS = tuple(f"{number:02d}" for number in range(1, 9))
VOLUMES = 40
WHITE = np.tile(CENTRES_HZ < 0.25, (2, 1)).astype(float)


def networks(mask, shift=0):
    points = GRID.world(np.argwhere(mask)) - shift
    return np.array([sum(np.exp(-((points - peak) ** 2).sum(1) / 400) for peak in peaks) for peaks in PEAKS])


def make_cohort(out, left=0.0, events=True, arms=names.ARMS):
    """``left`` is the share of the misplacement that remains after. The task drives the first network."""
    mask, maps, series = tissue_maps(GRID)["brain"] > 0.5, {}, {}
    for subject in SUBJECTS:
        for arm in arms:
            rng = np.random.default_rng(int(subject))
            own = networks(mask, rng.normal(0, 5, 3) * (left if arm == "after" else 1))
            evoked, courses = rng.normal(size=(VOLUMES, 1)), rng.normal(size=(VOLUMES, 4))
            courses[:, :1] += 2 * evoked
            data = courses @ own + 0.2 * rng.normal(size=(VOLUMES, mask.sum()))
            u, s, vt = np.linalg.svd(data - data.mean(0), full_matrices=False)
            series[subject, "tones", arm] = path = out / f"{subject}{arm}.npz"
            evoked, conditions = (evoked, ["tone"]) if events else (evoked[:, :0], [])
            reduced = u[:, :8].astype("f4"), (s[:8, None] * vt[:8]).astype("f4")
            timing = (25, 15), (2, 2), evoked, conditions, np.ones(VOLUMES, bool)
            write_reduction(path, TaskSeries(*reduced, *timing, noise=WHITE), mask, {})
            write_image(names.mean_image(out, subject, "tones", arm), unmask(100 + data[0], mask), GRID)
            effect = own[0] + 0.05 * rng.normal(size=mask.sum())
            for stat, values in {"effect": effect, "z": 10 * effect}.items() if events else ():
                maps[subject, "tones", "tone", arm, stat] = names.first_level(
                    out, subject, "tones", "tone", arm, stat
                )
                write_image(maps[subject, "tones", "tone", arm, stat], unmask(values, mask), GRID)
        write_image(names.subject_networks(out, subject), unmask(networks(mask)[1:2], mask), GRID)
    verdict = "improved" if len(arms) > 1 else "untested"
    write_group_summary(out, {"method": "diffeo", "verdict": verdict, "subjects": SUBJECTS})
    return Cohort(
        out, None, GRID, mask, SUBJECTS, arms, load_design(None, SUBJECTS, Grouping()), maps, series
    )


def analysed(cohort, **options):
    return run(cohort, (glm, ica, before_after) if cohort.contrasts else (ica, before_after), **options)


def table(cohort, name, folder="comparison"):
    return pd.read_csv(cohort.out / "group" / folder / f"{name}.tsv", sep="\t")


def image(cohort, name, folder="comparison"):
    return nib.load(cohort.out / "group" / folder / f"{name}.nii.gz").get_fdata()[cohort.mask]


def figures(block):
    if isinstance(block, Section):
        return [figure for inner in block.blocks for figure in figures(inner)]
    return [block] if isinstance(block, Figure) else []


@pytest.fixture(scope="module")
def aligned(tmp_path_factory):
    options = {
        "t_threshold": (6.0, 12.0),
        "fdr": 0.01,
        "region": ("Temporal",),
        "networks": ("default-mode",),
    }
    return analysed(make_cohort(tmp_path_factory.mktemp("aligned")), **options)


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    return analysed(make_cohort(tmp_path_factory.mktemp("untouched"), left=1.0))


def test_components_are_matched_named_and_given_their_roles(aligned):
    components = ica_files.task_components(aligned, "tones")
    assert components.dropna(subset="role").set_index("role")["name"].to_dict() == {
        "task-related": "auditory",
        "requested": "default-mode",
    }
    before, after = (image(aligned, f"task-tones_desc-{arm}_components", "ica").T for arm in names.ARMS)
    assert np.diag(np.corrcoef(before, after)[:4, 4:]).min() > 0.9
    assert np.corrcoef(after, networks(aligned.mask))[:4, 4:].max(0).min() > 0.98
    assert components["task_fit"].max() == pytest.approx(4 / 5, abs=0.07)


def test_courses_are_the_data_regressed_on_the_group_maps(aligned):
    maps = image(aligned, "task-tones_desc-after_components", "ica")
    courses = table(aligned, "task-tones_desc-after_timeseries", "ica")
    for subject in SUBJECTS:
        own = courses[courses["participant_id"] == f"sub-{subject}"]
        series = aligned.task_series(subject, "tones", "after")
        expected = np.linalg.lstsq(maps, (series.courses @ series.maps).T, rcond=None)[0].T
        np.testing.assert_allclose(own.filter(regex="^ic"), expected, atol=1e-4)
        assert own["run"].tolist() == [1] * 25 + [2] * 15


def test_the_glm_comparison_matches_scipy(aligned):
    stem, passing = "task-tones_contrast-tone", {}
    for arm in names.ARMS:
        effects = np.array([aligned.contrast_map(subject, "tones", "tone", arm) for subject in SUBJECTS])
        test = stats.ttest_1samp(effects, 0)
        passing[arm] = (test.statistic > 6) & (stats.false_discovery_control(test.pvalue) <= 0.01)
        assert np.array_equal(image(aligned, f"{stem}_desc-{arm}_counts"), (10 * effects > 3).sum(0))
        threshogram = table(aligned, f"{stem}_threshogram").set_index("t")
        assert threshogram.loc[6, f"brain_{arm}"] == (test.statistic > 6).sum()
        regions = table(aligned, f"{stem}_regions").query("threshold == 6")
        assert regions[f"voxels_{arm}"].sum() == passing[arm].sum()
        peak = regions.loc[regions[f"t_max_{arm}"].idxmax(), [f"{axis}_{arm}" for axis in "xyz"]]
        assert peak.tolist() == GRID.world(np.argwhere(aligned.mask))[test.statistic.argmax()].tolist()
        r = np.corrcoef(effects[0], effects[1:].mean(0))[0, 1]
        assert table(aligned, f"{stem}_agreement")[arm][0] == pytest.approx(r, abs=1e-5)
    assert np.array_equal(image(aligned, f"{stem}_overlap")[:, 0], passing["before"] + 2 * passing["after"])
    assert regions["region"][0].startswith("Temporal")


def test_alignment_shows_as_a_gain_in_every_map(aligned):
    overview = table(aligned, "overview")
    assert len(overview) == 3 * 2
    assert (overview["voxels_after"] > overview["voxels_before"]).all()
    assert (overview["adjusted_p"] < 0.05).all()
    assert (table(aligned, "task-tones_components")["subjects_improved"] == 8).all()


def test_identical_arms_show_no_change(untouched):
    overview = table(untouched, "overview")
    assert (overview["both"] > 0).all()
    assert not overview[["before_only", "after_only", "voxels_gain_percent", "subjects_improved"]].any(
        axis=None
    )
    assert (overview["paired_p"] == 1).all()


def test_folders_are_set_side_by_side(aligned, untouched):
    run(aligned, [compare], compare_with=(untouched.out,), t_threshold=(6, 12), fdr=0.01)
    overview = table(aligned, "overview", "compare")
    own, other = (rows.reset_index() for _, rows in overview.groupby("output"))
    assert own["voxels_after"].tolist() == table(aligned, "overview")["voxels_after"].tolist()
    assert other["voxels_after"].tolist() == other["voxels_before"].tolist() == own["voxels_before"].tolist()
    assert not read_json(names.analysis_summary(aligned.out, "compare"))["notes"]
    assert all(figure.data_uri() for figure in figures(compare_section.build(aligned.out))[-3:])


def test_unusable_folders_are_refused(aligned, tmp_path):
    for folder, error in [(tmp_path, MissingInputError), (aligned.out, UsageError)]:
        with pytest.raises(error, match=folder.name):
            other_outputs.ANALYSIS.check(
                compare.Options(compare_with=(folder,)), Prospect(aligned.out, GRID, None, [])
            )


def test_without_events_or_passing_voxels_there_is_still_a_report(tmp_path):
    options = {"n_components": 9, "t_threshold": (1000.0,), "back_reconstruction": "dual-regression"}
    cohort = analysed(make_cohort(tmp_path, events=False), **options)
    components = ica_files.task_components(cohort, "tones")
    assert len(components) == 8
    assert components["role"].dropna().tolist() == ["most reliable"]
    sections = before_after_section.build(tmp_path), task_ica.build(tmp_path)
    assert sections[0].finding == "No voxel passes t > 1000 and the FDR in either arm, in 1 component."
    assert [len(section.maps) for section in sections] == [5, 8 + 1]
    assert all(layer.path.exists() for section in sections for one in section.maps for layer in one.layers)
    drawn = figures(sections[0])
    assert len(drawn) == 2
    assert all(figure.data_uri() and all(path.exists() for path in figure.files) for figure in drawn)


def test_one_arm_has_components_but_no_comparison(tmp_path):
    cohort = make_cohort(tmp_path, arms=("before",))
    run(cohort, [ica], back_reconstruction="gig-ica")
    assert [[layer.name for layer in one.layers] for one in task_ica.build(tmp_path).maps] == [["before"]] * (
        4 + 1
    )
    with pytest.raises(Skipped, match="Nothing was warped"):
        run(cohort, [before_after])


def test_a_component_that_the_warp_scrambled_is_marked(tmp_path):
    analysed(make_cohort(tmp_path, left=9.0, events=False), networks=("default-mode",))
    (target,) = read_json(names.analysis_summary(tmp_path, "before_after"))["targets"]
    assert "requested; NOT ALIKE" in target["title"]
