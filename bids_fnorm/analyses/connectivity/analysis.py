"""Connectivity between each task's networks: each subject's, the groups' difference, and the ANOVA."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import samples
from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.connectivity import FOLDER, Options
from bids_fnorm.analyses.connectivity.measures import LOW_PASS_HZ, mixed_anova
from bids_fnorm.analyses.connectivity.time_courses import time_courses
from bids_fnorm.statistics.group import fdr


def run(cohort: Cohort, options: Options) -> None:
    """Write ``group/fnc/``. Without groups there are still each subject's values and their means."""
    found = cohort.each_task("connectivity", lambda within, task: _analyse(within, options, task))
    compared = any("significant" in result for result in found.values())
    methods = (
        "Network time courses came from regressing each volume on the group's maps (a subject's leading "
        "components voxel by voxel, and the remainder in blocks of at least 6 mm). They were detrended, "
        + ("freed of the modelled evoked response, " if options.fnc_remove_evoked else "")
        + f"despiked and low-pass filtered at {LOW_PASS_HZ} Hz within each run, and their correlations over "
        "the uncensored volumes Fisher-transformed (Jafri et al., 2008)."
    )
    if compared:
        methods += (
            f" Groups were compared by {samples.comparison_wording(cohort, options.fdr, 'pairs')}, and by "
            "an analysis of variance with normalization as a within-subject factor and a variance for each group."
        )
    summary = {
        "headline": found,
        "groups": cohort.design.names,
        "adjustment": samples.adjustment(cohort),
        "fdr": options.fdr,
        "evoked_removed": options.fnc_remove_evoked,
        "methods": methods,
    }
    cohort.write_summary("fnc", summary)


def _analyse(cohort: Cohort, options: Options, task: str) -> dict[str, Any]:
    networks = time_courses(cohort, task, options.fnc_remove_evoked)
    subjects, pairs = networks.subjects, _pairs(networks.table)
    z = networks.connectivity
    labels = [f"ic{a:02d}_ic{b:02d}" for a, b in zip(pairs["component_a"], pairs["component_b"], strict=True)]
    for arm, values in z.items():
        table = samples.participants(cohort, subjects) | dict(zip(labels, values.T.astype("f4"), strict=True))
        description = "Fisher z of the correlation between each pair of networks, numbered as in group/ica/."
        cohort.write_table(pd.DataFrame(table), description, "connectivity", FOLDER, task=task, desc=arm)
    sample, why = samples.compared_if_possible(cohort, subjects)
    if sample:
        cohort.warn(*networks.confounders(sample.subjects, np.asarray(sample.in_first)))
    elif cohort.design.members:
        cohort.warn(f"The groups' connectivity in the task {task} was not compared. {why}")

    tables, found = {}, {"networks": len(networks.table), "pairs": len(labels)}
    for arm, values in z.items():
        tests = sample.difference(values[sample.rows(subjects)]) if sample else {}
        tables[arm] = pd.DataFrame({"arm": arm, **pairs, "mean": values.mean(0), **tests})
    cohort.write_table(
        pd.concat(tables.values()),
        "Each pair's mean Fisher z and, with groups, the two-sample test (first group minus second"
        f"{samples.adjustment(cohort)}); q is FDR-adjusted across the arm's pairs. No mean is adjusted.",
        "pairs",
        FOLDER,
        task=task,
    )
    if not sample:
        return found
    _write_anova(cohort, task, pairs, [values[sample.rows(subjects)] for values in z.values()], sample)
    level = options.fdr
    return found | {"significant": {arm: int((table["q"] <= level).sum()) for arm, table in tables.items()}}


def _pairs(table: pd.DataFrame) -> dict[str, np.ndarray]:
    ends = dict(zip("ab", np.triu_indices(len(table), 1), strict=True))
    return {f"{key}_{end}": table[key].to_numpy()[ends[end]] for end in ends for key in ("component", "name")}


def _write_anova(
    cohort: Cohort,
    task: str,
    pairs: Mapping[str, np.ndarray],
    z: list[np.ndarray],
    sample: samples.Sample,
) -> None:
    tests = mixed_anova(z[0], z[1], np.asarray(sample.in_first), sample.covariates)
    tables = [
        pd.DataFrame(
            {"effect": name, **pairs, "estimate": test.effect, "F": test.t**2, "dof": test.dof}
            | {"p": test.p, "q": fdr(test.p)}
        )
        for name, test in tests.items()
    ]
    sidecar = {
        "Description": "Group by normalization ANOVA of Fisher z, with normalization within subjects.",
        "estimate": "First group minus second; after minus before; or the groups' difference in that change",
        "F": "On 1 and dof degrees of freedom",
        "q": "FDR-adjusted across the pairs, for each effect",
    }
    cohort.write_table(pd.concat(tables), sidecar, "anova", FOLDER, task=task)
