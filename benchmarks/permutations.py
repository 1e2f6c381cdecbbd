"""Permutation with TFCE on 30 people's real maps at 3 mm: time beside nilearn's, agreement with it, and memory."""

import sys
import time
from itertools import cycle, islice
from pathlib import Path

import harness
import nibabel as nib
import numpy as np

from bids_fnorm.analyses.map_tests.permuting import permuted_test
from bids_fnorm.engine.workers import Workers
from bids_fnorm.statistics.group import difference_hypothesis, mean_hypothesis

PERMUTATIONS = 1000
NILEARNS = 100  # it is timed on fewer, and its time scaled up
PATHS = sorted(harness.SHARED.glob("data/contrasts30/*/*/*task-pain*.nii.gz"))


def read(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def study():
    volumes = np.array([read(path) for path in PATHS])
    mask = (volumes != 0).all(0)
    return volumes[:, mask], mask


def ours(work, maps, mask, hypothesis, count):
    """The result and its wall seconds, once the workers have started and loaded their code."""
    with Workers(count) as workers:
        permuted_test(maps, hypothesis, mask, 200, 0, workers, work / "scratch")
        start = time.perf_counter()
        found = permuted_test(maps, hypothesis, mask, PERMUTATIONS, 0, workers, work / "scratch")
        return found, time.perf_counter() - start


def speed(work):
    (maps, mask), covariates = study(), np.random.default_rng(0).standard_normal((30, 3))
    print(f"{len(maps)} subjects, {mask.sum()} voxels, {PERMUTATIONS} permutations")
    for name, hypothesis in {
        "one sample": mean_hypothesis(covariates[:, :0]),
        "two groups, 3 covariates": difference_hypothesis(np.arange(30) < 12, covariates),
    }.items():
        (one, alone), (two, shared) = (ours(work, maps, mask, hypothesis, count) for count in (1, 2))
        print(
            f"{name}: {alone:.2f} s; two workers {shared:.2f} s; the same p: {np.array_equal(one.p, two.p)}"
        )


def nilearn(work):
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    (maps, mask), found = study(), {}
    masker = NiftiMasker(nib.Nifti1Image(mask.astype("u1"), nib.load(PATHS[0]).affine)).fit()
    asked = {"model_intercept": False, "n_perm": NILEARNS, "masker": masker, "tfce": True, "random_state": 0}
    theirs = harness.timed(lambda: found.update(permuted_ols(np.ones((30, 1)), maps, **asked)))
    hypothesis = mean_hypothesis(np.empty((30, 0)))
    p = ours(work, maps, mask, hypothesis, 1)[0].p
    own = harness.timed(permuted_test, maps, hypothesis, mask, PERMUTATIONS, 0, Workers(1), work / "scratch")
    scaled = theirs.cpu * (PERMUTATIONS + 1) / (NILEARNS + 1)
    print(f"nilearn, {NILEARNS} permutations: {theirs}, so {scaled:.0f} s CPU for {PERMUTATIONS}")
    print(f"ours, {PERMUTATIONS}: {own}; {scaled / own.cpu:.0f} times faster")
    other = 10 ** -found["logp_max_tfce"][0]
    counts = [int(passing.sum()) for passing in (p <= 0.05, other <= 0.05, (p <= 0.05) & (other <= 0.05))]
    print(
        f"r of the p maps {np.corrcoef(p, other)[0, 1]:.4f}; voxels that pass in ours, theirs and both: {counts}"
    )


def memory(work):
    for count in (30, 300):
        print(
            f"{count} subjects, 200 permutations: {harness.command(sys.executable, __file__, 'alone', work, count)}"
        )


def alone(work, count):
    """The same people come again, which costs the same memory as new ones."""
    mask = read(PATHS[0]) != 0
    maps = (read(path)[mask] for path in islice(cycle(PATHS), count))
    permuted_test(maps, mean_hypothesis(np.empty((count, 0))), mask, 200, 0, Workers(1), work / "scratch")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        alone(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        harness.main(__doc__, {"speed": speed, "nilearn": nilearn, "memory": memory})
