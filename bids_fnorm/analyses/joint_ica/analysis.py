"""Joint ICA of two or more contrasts in each arm: loadings, their group tests, maps and regions."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import samples
from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.joint_ica import FOLDER, Options
from bids_fnorm.analyses.joint_ica.cross_task_tables import Z_THRESHOLD, write_cross_task
from bids_fnorm.analyses.joint_ica.decomposition import (
    MIN_COMPONENTS,
    JointICA,
    joint_ica,
    joint_order,
    matched,
)
from bids_fnorm.analyses.joint_ica.features import Features, select_features
from bids_fnorm.analyses.joint_ica.hemispheres import hemisphere_table
from bids_fnorm.anatomy.atlases import load_atlas
from bids_fnorm.errors import UsageError
from bids_fnorm.grid import unmask
from bids_fnorm.inputs.study import LeftOut

logger = logging.getLogger(__name__)


def run(cohort: Cohort, options: Options) -> None:
    """Write ``group/jica/``. Both arms share their subjects, voxels, order and component numbers."""
    features = select_features(cohort, options)
    cohort = cohort.of(*(task for task, _ in features.contrasts))
    order = _order(cohort, options, features)
    logger.info("Joint ICA of %s: %d components", ", ".join(features.names), order)
    sample, uncompared = samples.compared_if_possible(cohort, features.subjects)
    results, similarity = _decompose(cohort, options, features, order)
    tests = _write_tests(cohort, features, results, similarity, sample)
    _cautions(cohort, options, features, order, tests)
    if uncompared and cohort.design.members:
        cohort.notes.append(f"The groups' loadings were not compared. {uncompared}")

    significant = tests[:0] if sample is None else tests[tests["q"] <= options.fdr]
    fallback = 1 if sample is None else int(tests["component"][tests["p"].idxmin()])
    featured = sorted(set(significant["component"].tolist())) or [fallback]
    lacking = []
    for arm, result in results.items():
        _write_components(cohort, options, features, arm, result)
        lacking += write_cross_task(cohort, features, arm, result, featured, sample)

    headline: dict[str, Any] = {"features": features.names, "components": order}
    if sample:
        headline["significant"] = {
            arm: significant["component"][significant["arm"] == arm].tolist() for arm in cohort.arms
        }
    summary = {
        "headline": headline,
        "arms": cohort.arms,
        "groups": cohort.design.names if sample else None,
        "adjustment": samples.adjustment(cohort),
        "featured": featured,
        "without_histograms": lacking,
        "fdr": options.fdr,
        "z_threshold": Z_THRESHOLD,
        "methods": _methods(cohort, options, features, order, sample is not None),
    }
    cohort.write_summary("jica", summary)


def _order(cohort: Cohort, options: Options, features: Features) -> int:
    given = options.jica_components
    if not isinstance(given, int):
        indices = range(len(features.contrasts))
        return joint_order((features.load(cohort, a, f) for a in cohort.arms for f in indices), features.mask)
    if not 1 <= given <= len(features.subjects):
        raise UsageError(
            f"--jica-components is {given}, but {len(features.subjects)} subjects allow 1 to "
            f"{len(features.subjects)}. Give such a number, or mdl."
        )
    return given


def _decompose(
    cohort: Cohort, options: Options, features: Features, order: int
) -> tuple[dict[str, JointICA], np.ndarray | None]:
    """Each arm's components, and how well each one's maps agree between the arms."""
    indices, seed = range(len(features.contrasts)), options.random_seed
    results = {a: joint_ica([features.load(cohort, a, f) for f in indices], order, seed) for a in cohort.arms}
    if "after" not in results:
        return results, None
    results["after"], similarity = matched(results["after"], results["before"])
    return results, similarity


def _write_tests(
    cohort: Cohort,
    features: Features,
    results: dict[str, JointICA],
    similarity: np.ndarray | None,
    sample: samples.Sample | None,
) -> pd.DataFrame:
    """Write who took part, and write and return a row for each arm and component."""
    people = pd.DataFrame(samples.participants(cohort, features.subjects))
    cohort.write_table(people, "The subjects of the joint ICA, and their groups.", "participants", FOLDER)
    tests = pd.concat(
        [_describe(one, arm, features, sample) for arm, one in results.items()], ignore_index=True
    )
    if similarity is not None:
        tests["map_r_between_arms"] = np.tile(similarity, 2)
    description = (
        "Each joint component's share of the fitted sum of squares, the largest share of that in one "
        "subject, and, with groups, the two-sample test of its loadings (first group minus second"
        f"{samples.adjustment(cohort)}); q is FDR-adjusted across the arm's components. No mean is adjusted."
    )
    cohort.write_table(tests, description, "tests", FOLDER)
    return tests


def _cautions(cohort: Cohort, options: Options, features: Features, order: int, tests: pd.DataFrame) -> None:
    if order == MIN_COMPONENTS and not isinstance(options.jica_components, int):
        cohort.warn(
            f"Minimum description length found no more than {order} components. It is cautious on smooth "
            "maps; --jica-components sets the number (the 2006 paper had 8 for 30 subjects)."
        )
    if absent := [subject for subject in cohort.subjects if subject not in features.subjects]:
        cohort.warn(f"Left out of the joint ICA for lack of a contrast map: {', '.join(absent)}.")
        cohort.left_out.extend(
            LeftOut(s, "the joint ICA", "they lack one of its contrast maps") for s in absent
        )
    lone = tests[tests["top_subject_share"] > 0.5].drop_duplicates(["component", "top_subject"])
    if len(lone):
        cases = ", ".join(f"#{row.component} ({row.top_subject})" for row in lone.itertuples())
        cohort.warn(f"One subject makes up over half of these joint components: {cases}. Check their maps.")


def _describe(result: JointICA, arm: str, features: Features, sample: samples.Sample | None) -> pd.DataFrame:
    power = (result.loadings**2).sum(0)
    columns = {"arm": arm, "component": np.arange(len(power)) + 1, "share": power / power.sum()}
    columns["top_subject"] = [f"sub-{features.subjects[n]}" for n in np.abs(result.loadings).argmax(0)]
    columns["top_subject_share"] = (result.loadings**2).max(0) / power
    if sample:
        columns |= sample.difference(result.loadings[sample.rows(features.subjects)])
    return pd.DataFrame(columns)


def _write_components(
    cohort: Cohort, options: Options, features: Features, arm: str, result: JointICA
) -> None:
    loadings = pd.DataFrame(result.loadings).rename(columns=lambda index: f"component_{index + 1:02d}")
    loadings.insert(0, "participant_id", samples.participants(cohort, features.subjects)["participant_id"])
    sidecar = {
        "Description": "Each subject's weight on each joint component. No mean was removed.",
        "Features": features.names,
        "FeatureMaps": features.stats,
        "FeatureRootMeanSquare": result.norms,
    }
    cohort.write_table(loadings, sidecar, "loadings", FOLDER, desc=arm)
    atlas = load_atlas(options.atlas, cohort.grid, cohort.space)
    regions = []
    for (task, contrast), name, z in zip(features.contrasts, features.names, result.z_maps(), strict=True):
        volumes = unmask(z, features.mask)
        description = "This contrast's part of each joint component, one a volume, as unthresholded Z."
        cohort.write_map(
            volumes, description, "components", FOLDER, task=task, contrast=contrast, desc=arm, stat="z"
        )
        for index in range(len(z)):
            table = hemisphere_table(volumes[..., index], Z_THRESHOLD, atlas.labels, atlas.names, cohort.grid)
            table.insert(0, "feature", name)
            table.insert(0, "component", index + 1)
            regions.append(table)
    cohort.write_table(
        pd.concat(regions).sort_values("component", kind="stable"),
        f"Regions of {atlas.title} with |Z| > {Z_THRESHOLD}: volume, peak Z and its RAS mm on each side.",
        "regions",
        FOLDER,
        desc=arm,
    )


def _methods(cohort: Cohort, options: Options, features: Features, order: int, compared: bool) -> str:
    corrected = [name for name, stat in zip(features.names, features.stats, strict=True) if stat != "effect"]
    text = (
        f"The maps of {', '.join(features.names)} from {len(features.subjects)} subjects were scaled to "
        f"equal mean square and decomposed by PCA and extended Infomax into {order} joint components "
        "(Calhoun et al., 2006)"
    )
    if not isinstance(options.jica_components, int):
        text += ", the largest order that minimum description length gave for any feature, with a floor of 2"
    text += "."
    if corrected:
        text += f" Amplitudes of {', '.join(corrected)} were corrected for latency by temporal derivatives."
    if compared:
        text += f" Loadings were compared by {samples.comparison_wording(cohort, options.fdr, 'components')}."
    return text
