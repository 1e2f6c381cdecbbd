"""Cross-task histograms and regression lines, over the voxels that each joint component picks out."""

from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import samples
from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.joint_ica import FOLDER
from bids_fnorm.analyses.joint_ica.cross_task import (
    MIN_PAIRS,
    joint_histograms,
    paired_voxels,
    regression_lines,
)
from bids_fnorm.analyses.joint_ica.decomposition import JointICA
from bids_fnorm.analyses.joint_ica.features import Features
from bids_fnorm.statistics.group import fdr

Z_THRESHOLD = 3.5

_DESCRIPTIONS = {
    "lines": "Each subject's regression of the y feature on the x feature, over a component's paired voxels. "
    "Both features are in units of their root mean square.",
    "linetests": "Two-sample tests (first group minus second) of the slopes and Fisher-transformed "
    "correlations; q is FDR-adjusted across all rows.",
    "histograms": "Each subject's count of paired voxels in each bin; empty bins are left out. "
    "x and y are the bins' centres.",
    "densities": "The share of paired voxels in each bin, averaged over everyone and over each group, "
    "and the first group's minus the second's.",
    "marginals": "The densities summed over the other feature.",
}


def write_cross_task(
    cohort: Cohort,
    features: Features,
    arm: str,
    result: JointICA,
    featured: list[int],
    sample: samples.Sample | None,
) -> list[str]:
    """Write lines for every component and histograms for the ``featured`` ones; return why any has none.

    Every component's lines are tested, since testing only those that already differ would be circular.
    """
    z, names = result.z_maps(), features.names
    values = [features.load(cohort, arm, index) for index in range(len(z))]
    people = samples.participants(cohort, features.subjects)
    tables: dict[str, list[pd.DataFrame]] = {suffix: [] for suffix in _DESCRIPTIONS}
    lacking = []
    for index, (a, b) in product(range(len(z[0])), combinations(range(len(z)), 2)):
        key: dict[str, Any] = {"component": index + 1, "x_feature": names[a], "y_feature": names[b]}
        first, second = paired_voxels(z[a][index], z[b][index], Z_THRESHOLD)
        if len(first) < MIN_PAIRS:
            if index + 1 in featured:
                lacking.append(
                    f"Component #{index + 1} ({arm}) has no histogram of {names[a]} and {names[b]}: "
                    f"one of them has only {len(first)} voxels with |Z| > {Z_THRESHOLD}."
                )
            continue
        x, y = values[a][first].T / result.norms[a], values[b][second].T / result.norms[b]
        slope, intercept, r = regression_lines(x, y)
        line = {"pairs": len(first), "slope": slope, "intercept": intercept, "r": r}
        tables["lines"].append(pd.DataFrame(key | people | line))
        if sample:
            measures = np.column_stack([slope, np.arctanh(r.clip(-1 + 1e-7, 1 - 1e-7))])
            test = sample.difference(measures[sample.rows(features.subjects)])
            tables["linetests"].append(pd.DataFrame(key | {"measure": ["slope", "correlation"]} | test))
        if index + 1 in featured:
            for suffix, columns in _histogram_tables(
                x, y, features, people["participant_id"], sample
            ).items():
                tables[suffix].append(pd.DataFrame(key | columns))
    for suffix, parts in tables.items():
        if parts:
            table = pd.concat(parts, ignore_index=True)
            if suffix == "linetests":
                table["q"] = fdr(table["p"].to_numpy())
            cohort.write_table(table, _DESCRIPTIONS[suffix], suffix, FOLDER, desc=arm)
    return lacking


def _histogram_tables(
    x: np.ndarray, y: np.ndarray, features: Features, people: list[str], sample: samples.Sample | None
) -> dict[str, dict[str, Any]]:
    counts, *edges = joint_histograms(x, y)
    across, up = (((edge[1:] + edge[:-1]) / 2).astype(np.float32) for edge in edges)
    shares = (counts / x.shape[1]).astype(np.float32)
    means = {"everyone": shares.mean(0)}
    if sample:
        grouped, in_first = shares[sample.rows(features.subjects)], np.asarray(sample.in_first)
        means |= {"first": grouped[in_first].mean(0), "second": grouped[~in_first].mean(0)}
        means["difference"] = means["first"] - means["second"]
    who, column, row = np.nonzero(counts)
    return {
        "histograms": {
            "participant_id": np.array(people, object)[who],
            "x": across[column],
            "y": up[row],
            "count": counts[who, column, row],
        },
        "densities": {"x": np.repeat(across, len(up)), "y": np.tile(up, len(across))}
        | {name: mean.ravel() for name, mean in means.items()},
        "marginals": {"axis": ["x"] * len(across) + ["y"] * len(up), "value": np.concatenate([across, up])}
        | {name: np.concatenate([mean.sum(1), mean.sum(0)]) for name, mean in means.items()},
    }
