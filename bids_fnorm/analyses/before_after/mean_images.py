"""The group's mean image before and after: a check that the warps left the anatomy nearly alone."""

from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import samples
from bids_fnorm.analyses.before_after import FOLDER, measures
from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.correlation import agreement_with_others
from bids_fnorm.outputs import names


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
            float(
                agreement_with_others(np.nan_to_num(cohort.mean_image(subject, arm)).ravel(), total.ravel())
            )
            for subject in subjects
        ]
        means[arm] = total / len(subjects)
        cohort.write_map(
            means[arm],
            f"The mean of everyone's task runs, {arm} the warp.",
            "mean",
            FOLDER,
            desc=arm,
        )
    outlines = measures.overlap(*(measures.outline(mean) for mean in means.values()))
    description = "In which arms the mean image exceeds 80% of its own mean."
    cohort.write_map(
        outlines,
        {"Description": description, "Labels": measures.OVERLAP_LABELS},
        "outline",
        FOLDER,
        desc="mean",
    )
    description = "Voxels of each arm's mean image, by intensity."
    cohort.write_table(measures.intensity_histogram(means), description, "histogram", FOLDER, desc="mean")
    cohort.write_table(
        table,
        "Correlation of each subject's mean image with the mean of the other subjects', in each arm.",
        "agreement",
        FOLDER,
        desc="mean",
    )
    paired = measures.paired_agreement(table["before"].to_numpy(), table["after"].to_numpy())
    return measures.overlap_counts(outlines) | paired
