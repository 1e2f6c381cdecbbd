"""How often a study in which nothing is there has any voxel with a family-wise p of at most 0.05."""

import argparse
from dataclasses import replace

import harness
import nibabel as nib
import numpy as np
from scipy import ndimage

from bids_fnorm.statistics.group import difference_hypothesis, fdr, mean_hypothesis
from bids_fnorm.statistics.linear import Hypothesis, linear_test
from bids_fnorm.statistics.permutation import family_wise, null_maxima, null_residuals
from bids_fnorm.statistics.relabelling import Relabellings

SIDE, SIGMA = 14, 1.1  # voxels; the smoothness is that of 8 mm at 3 mm
BALL = np.linalg.norm(np.indices((SIDE,) * 3) - (SIDE - 1) / 2, axis=0) <= SIDE / 2
BLUR = ndimage.gaussian_filter1d(np.eye(SIDE, dtype=np.float32), SIGMA, mode="wrap")
BLUR /= np.linalg.norm(BLUR[0])


def noise(rng, *shape):
    """Smooth maps (..., V) of unit variance."""
    volumes = rng.standard_normal((*shape, *BALL.shape), np.float32)
    for _ in range(3):  # each axis in turn comes last
        volumes = np.moveaxis(volumes.reshape(-1, SIDE).dot(BLUR).reshape(volumes.shape), -1, -3)
    return volumes[..., BALL]


def adjusted(rng, columns):
    """Real effects (N, V) of the nuisance ``columns`` (N, C)."""
    return columns @ noise(rng, columns.shape[1])


def one_sample(count, covariates=0):
    def draw(rng):
        columns = rng.standard_normal((count, covariates))
        maps = noise(rng, count) + (adjusted(rng, columns - columns.mean(0)) if covariates else 0)
        return maps, mean_hypothesis(columns)

    return draw


def sessions(rng, count, number):
    """Each subject's own pattern in sessions of unequal variance, as (N, number - 1, V) differences."""
    maps = 2 * noise(rng, count, 1) + noise(rng, count, number) * np.arange(1, number + 1)[:, None]
    return np.diff(maps, axis=1)


def paired(rng):
    return sessions(rng, 16, 2)[:, 0], mean_hypothesis(np.empty((16, 0)))


def hotelling(rng):
    return sessions(rng, 20, 3), Hypothesis(np.ones((20, 1)), np.ones((1, 1)), measures=2)


def groups(sizes, sds, covariates=0, pooled=False, draw_noise=noise):
    def draw(rng):
        group = np.repeat(np.arange(len(sizes)), sizes)
        columns = rng.standard_normal((len(group), covariates)) + 0.5 * group[:, None]
        maps = draw_noise(rng, len(group)) * np.take(sds, group)[:, None]
        maps = maps + adjusted(rng, np.column_stack([np.ones(len(group)), columns]))
        weights = np.pad(np.diff(np.eye(len(sizes)), axis=0), ((0, 0), (0, covariates)))
        matrix = np.column_stack([np.eye(len(sizes))[group], columns])
        return maps, Hypothesis(matrix, weights, variance_groups=None if pooled else group)

    return draw


def predictor(rng):
    columns = np.column_stack([np.ones(30), rng.standard_normal((30, 2))])
    score = rng.exponential(size=30) + 0.7 * columns[:, 1]
    return noise(rng, 30) + adjusted(rng, columns), Hypothesis(
        np.column_stack([score, columns]), np.eye(1, 4)
    )


def interaction(rng):
    """Both groups change between their sessions, and alike."""
    first = np.arange(32) < 10
    changes = sessions(rng, 32, 2)[:, 0] * np.where(first, 2, 1)[:, None] + 3 * noise(rng, 1)
    return changes, difference_hypothesis(first)


def mixed(rng):
    """Two groups of different variance change alike over three sessions."""
    first = np.arange(30) < 10
    changes = sessions(rng, 30, 3) * np.where(first, 2, 1)[:, None, None] + 3 * noise(rng, 1, 2)
    return changes, replace(difference_hypothesis(first), measures=2)


def skewed(rng, count):
    """Smooth maps with a skewness of 1.3."""
    maps = np.exp(0.4 * noise(rng, count))
    return maps - np.exp(0.08)


class RealMaps:
    """Thirty people's real maps, at every third voxel, dealt into two groups at random."""

    def __init__(self):
        paths = sorted(harness.SHARED.glob("data/contrasts30/*/*/*task-pain*.nii.gz"))
        volumes = np.array([nib.load(path).get_fdata()[::3, ::3, ::3] for path in paths])
        self.mask = (volumes != 0).all(0)
        self.maps = volumes[:, self.mask]

    def groups(self, size):
        return lambda rng: (rng.permutation(self.maps), difference_hypothesis(np.arange(30) < size))


KINDS = {
    "one sample, 20": one_sample(20),
    "one sample, 8 (all flips)": one_sample(8),
    "one sample, 20, 3 covariates": one_sample(20, 3),
    "paired, 16": paired,
    "15 v 15": groups((15, 15), (1, 1)),
    "15 v 45, SD 2:1": groups((15, 45), (2, 1)),
    "15 v 45, SD 1:2": groups((15, 45), (1, 2)),
    "8 v 24, SD 3:1": groups((8, 24), (3, 1)),
    "8 v 24, SD 1:3": groups((8, 24), (1, 3)),
    "5 v 5": groups((5, 5), (1, 1)),
    "12 v 28, SD 2:1, 3 covariates": groups((12, 28), (2, 1), 3),
    "12 v 28, SD 1:2, 3 covariates": groups((12, 28), (1, 2), 3),
    "F, 10, 15 and 25, SD 2:1:1": groups((10, 15, 25), (2, 1, 1)),
    "F, 10, 15 and 25, SD 1:1:2, 2 covariates": groups((10, 15, 25), (1, 1, 2), 2),
    "F, 10, 10 and 10, one variance, 2 covariates": groups((10, 10, 10), (1, 1, 1), 2, pooled=True),
    "F, 8, 8 and 8, SD 2:1:1, 4 covariates": groups((8, 8, 8), (2, 1, 1), 4),
    "predictor, 30, 2 covariates": predictor,
    "interaction, 10 v 22, SD 2:1": interaction,
    "Hotelling, 20, 3 sessions": hotelling,
    "skewed: one sample, 20": lambda rng: (skewed(rng, 20), mean_hypothesis(np.empty((20, 0)))),
    "skewed: 10 v 30": groups((10, 30), (1, 1), draw_noise=skewed),
}
SMALL_GROUPS = {
    "small: groups by 3 sessions, 10 v 20, SD 2:1": mixed,
    "small: 3 v 3": groups((3, 3), (1, 1)),
    "small: 3 v 4": groups((3, 4), (1, 1)),
    "small: 3 v 12": groups((3, 12), (1, 1)),
    "small: 3 v 12, SD 2:1": groups((3, 12), (2, 1)),
}


def rejects(maps, hypothesis, mask, permutations, seed):
    """Whether any voxel passes by family-wise p, and by false discovery rate."""
    relabellings, test = Relabellings.of(hypothesis, permutations, seed), linear_test(maps, hypothesis)
    blocks = [null_residuals(maps.reshape(len(maps), hypothesis.measures, -1), hypothesis.model)]
    maxima = null_maxima(blocks, hypothesis.model, relabellings.bases(relabellings.numbers), mask)
    p = family_wise(test.heights, mask, maxima, relabellings.exhaustive).p
    return p.min() <= 0.05, fdr(test.p).min() <= 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--permutations", type=int, default=99)
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the kinds whose names hold it"
    )
    asked = parser.parse_args()
    real = RealMaps()
    kinds = KINDS | {"real: 15 v 15": real.groups(15), "real: 8 v 22": real.groups(8)} | SMALL_GROUPS
    margin = 1.96 * np.sqrt(0.05 * 0.95 / asked.cohorts)
    print(f"Sampling error allows {0.05 - margin:.1%} to {0.05 + margin:.1%}, for 19 kinds in 20.")
    for number, (name, draw) in enumerate(kinds.items()):
        if any(text in name for text in asked.only):
            rng, mask = (
                np.random.default_rng([number, asked.seed]),
                real.mask if name.startswith("real") else BALL,
            )
            found = [rejects(*draw(rng), mask, asked.permutations, seed) for seed in range(asked.cohorts)]
            print(
                "{:48} family-wise {:.1%}, any FDR discovery {:.1%}".format(name, *np.mean(found, 0)),
                flush=True,
            )
