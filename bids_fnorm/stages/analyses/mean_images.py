"""The group's mean image before and after: a check that the warps left the anatomy nearly alone."""

from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.dataset import names
from bids_fnorm.stages.analyses import samples
from bids_fnorm.stages.analyses.cohort import Cohort
from bids_fnorm.statistics import comparison


def write_mean_images(cohort: Cohort) -> dict[str, Any] | None:
    """Write the group's mean images, their outlines and histogram, and each subject's likeness to them."""
    subjects = sorted({subject for task in cohort.tasks for subject in cohort.subjects_with(task)})
    if not subjects:
        return None
    table, means = pd.DataFrame(samples.participants(cohort, subjects)), {}
    for arm in names.ARMS:
        total = np.zeros(cohort.grid.shape)
        for subject in subjects:
            total += np.nan_to_num(cohort.mean_image(subject, arm))
        table[arm] = [
            float(comparison.agreement(np.nan_to_num(cohort.mean_image(subject, arm)).ravel(), total.ravel()))
            for subject in subjects
        ]
        means[arm] = total / len(subjects)
        cohort.write_map(
            means[arm],
            f"The mean of everyone's task runs, {arm} the warp.",
            "mean",
            names.COMPARISON,
            desc=arm,
        )
    outlines = comparison.overlap(*(comparison.outline(mean) for mean in means.values()))
    description = "In which arms the mean image exceeds 80% of its own mean."
    cohort.write_map(
        outlines,
        {"Description": description, "Labels": comparison.OVERLAP_LABELS},
        "outline",
        names.COMPARISON,
        desc="mean",
    )
    description = "Voxels of each arm's mean image, by intensity."
    cohort.write_table(
        comparison.intensity_histogram(means), description, "histogram", names.COMPARISON, desc="mean"
    )
    cohort.write_table(
        table,
        "Correlation of each subject's mean image with the mean of the other subjects', in each arm.",
        "agreement",
        names.COMPARISON,
        desc="mean",
    )
    paired = comparison.paired_agreement(table["before"].to_numpy(), table["after"].to_numpy())
    return comparison.overlap_counts(outlines) | paired
