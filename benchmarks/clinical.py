"""How often each test rejects at 0.05 when nothing is there.

    python benchmarks/clinical.py

Each cohort is smooth random time courses in 10 networks. Its two arms are the same courses with independent
noise added, so neither is better, and its groups' connectivity does not differ. One kind has 20 patients and
20 controls. In the other, 15 patients against 45 controls vary more, and move so that 40% of their volumes
are censored.
"""

import argparse

import harness  # noqa: F401 (sets one thread)
import numpy as np
import pandas as pd
from printing import print_table
from scipy.ndimage import gaussian_filter1d

from bids_fnorm.analyses.connectivity.measures import connectivity, mixed_anova, prepare_courses
from bids_fnorm.statistics.discriminant import ConnectivityDiscriminant
from bids_fnorm.statistics.group import fdr, two_sample
from bids_fnorm.statistics.half_splits import evaluate, half_splits, resampled_t
from bids_fnorm.statistics.shapelets import ShapeletClassifier

VOLUMES = 120


def null_cohort(seed, unequal, classify):
    rng = np.random.default_rng(seed)
    labels = np.arange(60) < 15 if unequal else np.arange(40) % 2 == 0
    courses = gaussian_filter1d(rng.standard_normal((len(labels), VOLUMES, 10)), 2, axis=1)
    for patient in np.flatnonzero(labels & unequal):
        courses[patient] = courses[patient] @ (np.eye(10) + 0.2 * rng.standard_normal((10, 10)))
        for burst in rng.choice(np.arange(24, VOLUMES, 8), 6, replace=False):
            courses[patient, burst : burst + 8] = np.nan
    arms = [
        [prepare_courses(each + 0.1 * rng.standard_normal(each.shape), [VOLUMES], [1.5]) for each in courses]
        for _ in range(2)
    ]
    before, after = (np.array([connectivity(runs) for runs in arm]) for arm in arms)
    found = {
        "Connectivity, any pair": fdr(two_sample(after, labels).p).min() <= 0.05,
        "Interaction, any pair": fdr(mixed_anova(before, after, labels)["interaction"].p).min() <= 0.05,
    }
    if not classify:
        return found
    shapelets = ShapeletClassifier([10, 20, 40], max_starts=20)
    predictors = {
        "Discriminant": [ConnectivityDiscriminant().predictor(z) for z in (before, after)],
        "Shapelet": [shapelets.predictor([runs[0][:, 0] for runs in arm]) for arm in arms],
    }
    training = half_splits(labels, seed=seed)
    for name, pair in predictors.items():
        first, second = (evaluate(predictor, labels, training, seed=seed) for predictor in pair)
        change = second.balanced_accuracy - first.balanced_accuracy
        found[f"{name}: mean balanced accuracy"] = second.balanced_accuracy.mean()
        found[f"{name}: permutation test"] = second.p <= 0.05
        found[f"{name}: corrected test of the change"] = resampled_t(change, 1)[1] <= 0.05
        found[f"{name}: the paper's uncorrected test of the change"] = resampled_t(change, 0)[1] <= 0.05
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--no-classifiers", action="store_true", help="they take most of the time")
    chosen = parser.parse_args()
    rows = {}
    for title, unequal in {"Equal groups": False, "Unequal groups, variances and motion": True}.items():
        # A classifier may rightly tell unequal groups apart, by their spread.
        classify = not (unequal or chosen.no_classifiers)
        results = pd.DataFrame(null_cohort(seed, unequal, classify) for seed in range(chosen.cohorts))
        for test, share in results.astype(float).mean().items():
            rows.setdefault(test, {"Test at 0.05": test})[title] = f"{share:.3f}"
    print(
        f"Shares of {chosen.cohorts} cohorts. Near 0.05, the standard error is {(0.0475 / chosen.cohorts) ** 0.5:.3f}."
    )
    print_table(rows.values())


if __name__ == "__main__":
    main()
