"""Group ICA of each task's runs, done alike in both arms, with the components matched between them."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import circularity, samples
from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.analyses.declaration import ACTIVE_Z, DEFAULT_PERMUTATIONS
from bids_fnorm.analyses.map_tests import Inference, inference_wording
from bids_fnorm.analyses.task_ica import FOLDER, Options, differences, network_tests
from bids_fnorm.analyses.task_ica.arm import ArmICA, ArmResult, wanted_order
from bids_fnorm.analyses.task_ica.files import SAME_COMPONENT_R
from bids_fnorm.analyses.task_ica.naming import template_names
from bids_fnorm.anatomy.atlases import load_atlas
from bids_fnorm.anatomy.known_networks import anatomy_for
from bids_fnorm.correlation import correlations
from bids_fnorm.decomposition import selection
from bids_fnorm.decomposition.artefacts import band_columns, judge_components
from bids_fnorm.decomposition.spectra import Spectra
from bids_fnorm.errors import TooFewDimensions
from bids_fnorm.formats.images import read_image
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.outputs import names

logger = logging.getLogger(__name__)

_MIN_SUBJECTS = 3
_METHOD_NAMES = {"gica3": "GICA3", "gica": "GICA", "dual-regression": "dual regression", "gig-ica": "GIG-ICA"}
_COLUMNS = {
    "Description": "One row for each component. Every measure treats the arms alike.",
    **selection.COLUMNS,
    "template_component": "The template's component that is the same network, and whose name it has; n/a if none",
    "iq": "ICASSO's stability index, the lower of the arms'",
    "reliability": "Correlation of a subject's map with the other subjects' mean, over subjects and arms",
    "match": "Correlation between the two arms' maps",
    "task_fit": "Adjusted R squared of its time course on the conditions' regressors, over subjects and arms",
    "role": "Why it is compared in detail: task-related, requested (by --networks) or most reliable",
}


def run(cohort: Cohort, options: Options) -> None:
    """Write each task's components, group maps, time courses and subjects' agreement."""
    permutations = DEFAULT_PERMUTATIONS if options.permutations is None else options.permutations
    atlas = load_atlas(options.atlas, cohort.grid, cohort.space)
    inference = Inference(options.fdr, permutations, options.random_seed, atlas)
    found = cohort.each_task("ICA", lambda within, task: _analyse(within, options, inference, task))
    rows = [row for _, own in found.values() for row in own]
    orders = {task: order for task, (order, _) in found.items()}
    counts = ", ".join(f"{order} for {task}" for task, order in orders.items())
    methods = (
        f"Each task's runs were decomposed by group ICA (Calhoun et al., 2001; components: {counts}), with "
        f"two stages of PCA and {options.icasso_runs} runs of Infomax in ICASSO (Himberg et al., "
        f"2004). Subjects' maps were found by {_METHOD_NAMES[options.back_reconstruction]}, scaled to z "
        f"scores and entered into one-sample t-tests{samples.adjustment(cohort)}."
    )
    if any(row["test"] == "difference" for row in rows):
        wording = samples.comparison_wording(cohort, options.fdr, "all networks' voxels")
        methods += (
            f" The networks' maps were compared by {wording}. A network was counted as differing only if Simes's "
            "test of its voxels also passed that rate across the networks."
        )
    if len(cohort.arms) > 1:
        methods += (
            " The data before and after were decomposed separately, and matched by spatial correlation."
        )
    which = "The featured components' maps" + " and each network's difference" * (
        bool(options.permutations) and any(row["test"] == "difference" for row in rows)
    )
    methods += f" {which} were also corrected one by one. {inference_wording(rows)}"
    cohort.write_summary("ica", {"tasks": orders, "fdr": options.fdr, "methods": methods})


def _analyse(
    cohort: Cohort, options: Options, inference: Inference, task: str
) -> tuple[int, list[dict[str, Any]]]:
    """Returns the number of components, and a row for each test of a single one."""
    cohort = _without_the_briefest(cohort, options, task)
    subjects = cohort.subjects_with(task)
    if len(subjects) < _MIN_SUBJECTS:
        raise Skipped(f"Group ICA needs {_MIN_SUBJECTS} subjects, and {len(subjects)} did this task.")
    logger.info("Group ICA of the task %s", task)
    sample = samples.single(cohort, subjects)
    try:
        arms, match = _decompose(cohort, options, task)
        results = {arm.arm: arm.results(sample) for arm in arms}
    except TooFewDimensions as error:
        raise Skipped(str(error)) from error
    table = _describe(cohort, options, results, match)
    for arm, result in results.items():
        _write_arm(cohort, task, arm, result, table, sample)
    people = pd.DataFrame(samples.participants(cohort, subjects))
    agreement = people.merge(table[["component"]], how="cross")
    agreement = agreement.assign(**{arm: result.agreement.ravel() for arm, result in results.items()})
    description = "Correlation of each subject's map with the mean of the other subjects' maps, in each arm."
    cohort.write_table(agreement, description, "agreement", FOLDER, task=task)
    cohort.write_table(table, _COLUMNS, "components", FOLDER, task=task)
    cohort.warn(*circularity.seen_networks(cohort, task))
    return len(table), _test_networks(cohort, options, inference, arms, table, sample)


def _test_networks(
    cohort: Cohort,
    options: Options,
    inference: Inference,
    arms: list[ArmICA],
    table: pd.DataFrame,
    everyone: samples.Sample,
) -> list[dict[str, Any]]:
    """A network costs as much as a contrast, so unless permutations are asked for only the featured get them."""
    task, featured = arms[0].task, table[table["role"].notna()]
    groups = differences.groups_to_compare(cohort, task)
    networks = table[table["chosen"] | table["role"].notna()] if groups else featured
    tests = [(component, everyone) for component in featured["component"]]
    if groups:
        tests += [(one, groups) for one in (networks if options.permutations else featured)["component"]]
    rows, parts = [], []
    for arm in arms:
        with network_tests.subject_maps(arm, networks["component"].tolist()) as maps:
            rows += [network_tests.write_network_test(cohort, maps, *test, inference) for test in tests]
            if groups:
                parts.append(differences.write_differences(cohort, maps, networks, groups, inference))
    network_tests.write_network_table(cohort, task, rows)
    if parts:
        differences.write_difference_table(cohort, task, parts, inference.fdr)
    return rows


def _decompose(cohort: Cohort, options: Options, task: str) -> tuple[list[ArmICA], np.ndarray]:
    """Each arm's components, in the first arm's order, and how well each component's maps (C,) match."""
    arms = [ArmICA.fit(cohort, options, task, cohort.arms[0])]
    match = np.full(len(arms[0].ica.maps), np.nan)
    for arm in cohort.arms[1:]:
        arms.append(other := ArmICA.fit(cohort, options, task, arm, len(match)))
        other.ica, match = other.ica.matched_to(arms[0].ica)
    return arms, match


def _without_the_briefest(cohort: Cohort, options: Options, task: str) -> Cohort:
    """The cohort without a few whose runs hold too few components, as they would lower everyone's number."""
    wanted, subjects = wanted_order(cohort, options), cohort.subjects_with(task)
    ranks = {subject: len(cohort.task_series(subject, task, cohort.arms[0]).maps) for subject in subjects}
    brief = [subject for subject, rank in ranks.items() if rank < wanted]
    if not brief or 4 * len(brief) > len(subjects):
        return cohort
    for subject in brief:
        why = (
            f"their runs allow {ranks[subject]} of its {wanted} components; a lower --n-components keeps them"
        )
        cohort.left_out.append(LeftOut(subject, f"the ICA of {task}", why))
        cohort.warn(f"{cohort.left_out[-1]}.")
    return replace(cohort, series={key: path for key, path in cohort.series.items() if key[0] not in brief})


def _describe(
    cohort: Cohort, options: Options, results: Mapping[str, ArmResult], match: np.ndarray
) -> pd.DataFrame:
    """Name and choose from what the arms have in common, so that neither is favoured."""
    arms, grid = list(results.values()), cohort.grid
    maps = np.mean([result.maps for result in arms], axis=0)
    task_fit = pd.DataFrame(np.vstack([result.task_fit for result in arms])).mean()
    spectra = Spectra.mean([result.spectra for result in arms])
    judged = judge_components(maps, spectra, task_fit.fillna(0).clip(0, 1).to_numpy(), task_fit.isna().all())
    table = selection.describe_components(
        maps,
        cohort.mask,
        grid,
        anatomy_for(grid, cohort.space),
        judged,
        np.min([result.iq for result in arms], axis=0),
        np.mean([result.agreement for result in arms], axis=(0, 1)),
    )[[column for column in selection.COLUMNS if column != "motion"]]
    table[["name", "template_component"]] = template_names(cohort, table, maps)
    table["match"] = match
    table["task_fit"] = task_fit

    unlike = table["chosen"] & (table["match"] < SAME_COMPONENT_R)
    if (table["chosen"] & ~unlike).sum() >= 2:
        table.loc[unlike, ["chosen", "reason"]] = False, "not the same in both arms"
    candidates = table[table["chosen"]]
    roles = dict.fromkeys(_requested(cohort, options, maps), "requested")
    if (candidates["task_fit"] > 0).any():
        roles[candidates["task_fit"].idxmax()] = "task-related"
    table["role"] = pd.Series(roles or {candidates["reliability"].idxmax(): "most reliable"}, dtype=object)
    return table.join(judged[list(band_columns(judged))])


def _requested(cohort: Cohort, options: Options, maps: np.ndarray) -> list[int]:
    """The rows of ``maps`` (C, V) most like the fitted networks that ``--networks`` asked for."""
    if not options.networks:
        return []
    paths = [names.subject_networks(cohort.out, subject) for subject in cohort.subjects]
    networks = sum(read_image(path)[0][cohort.mask] for path in paths)
    likeness = correlations(np.reshape(networks, (maps.shape[1], -1)).T, maps)
    return [int(row.argmax()) for row in likeness if row.max() >= selection.MIN_MATCH]


def _write_arm(
    cohort: Cohort, task: str, arm: str, result: ArmResult, table: pd.DataFrame, sample: samples.Sample
) -> None:
    where: dict[str, Any] = {"folder": FOLDER, "task": task, "desc": arm}
    when = f"{arm} functional normalization"
    tested: dict[str, Any] = {
        "Subjects": sample.subjects,
        "Covariates": cohort.design.entered,
        "DegreesOfFreedom": result.dof,
    }
    if arm == "after" and (caution := circularity.seen_networks(cohort, task)):
        tested["Caution"] = caution[0]
    cohort.write_map(result.maps, f"The group's components as z scores, {when}.", "components", **where)
    description = f"One-sample t of the subjects' z maps, one volume a component, {when}."
    cohort.write_map(result.t, {"Description": description, **tested}, stat="t", **where)
    for row in np.flatnonzero(table["role"].notna()):
        description = f"The number of subjects with z > {ACTIVE_Z:g}, for component {row + 1}, {when}."
        cohort.write_map(result.active[row], description, ic=row + 1, stat="count", **where)
    description = (
        f"Each subject's time courses, {when}: their leading components regressed on the group's maps, "
        "or GIG-ICA's own. ic01 is component 1; runs are counted from 1; a volume censored for motion is n/a."
    )
    cohort.write_table(result.courses, description, "timeseries", **where)
