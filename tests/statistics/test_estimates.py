"""First-level t and F, and their combinations over runs, against statsmodels and on null data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_fnorm.statistics import glm
from bids_fnorm.statistics.design import build_design
from bids_fnorm.statistics.estimates import Mean, maps_of, mean_of, regression, weigh

TIMES = 2.0 * np.arange(120)
BOTH = ({"a": 1.0}, {"b": 1.0, "c": -1.0})


def design(rng, kinds="abc"):
    onsets = np.sort(rng.uniform(0, 220, 30))
    return build_design(
        pd.DataFrame({"onset": onsets, "duration": 2, "trial_type": list(kinds * 30)[:30]}), TIMES
    )


def fitted(rng, spreads, voxels, memory=0.0):
    fits = {}
    for number, spread in enumerate(spreads):
        noise = rng.standard_normal((len(TIMES), voxels))
        for volume in range(1, len(TIMES)):
            noise[volume] += memory * noise[volume - 1]
        fits[str(number)] = glm.fit_run((spread * noise).T.astype(np.float32), design(rng))
    return fits


def maps(estimate, fits, test="t"):
    found = maps_of(weigh(estimate, fits), list(fits.values()), test)
    stats = ("F", "z", "dof") if test == "F" else ("effect", "variance", "t", "z", "dof")
    return np.array([found[stat] for stat in stats])


def test_t_and_f_of_one_run_are_those_of_statsmodels_and_nilearn(rng):
    import statsmodels.api as sm
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    own, series = design(rng), rng.standard_normal((120, 2000))
    series += own.matrix[:, :1] * rng.uniform(0, 4, 2000)
    series[:, -1] = 0
    fits = {"0": glm.fit_run(series.T.astype(np.float32), own)}
    weights = np.pad([[1, 0, 0], [0, 1, -1]], ((0, 0), (0, own.matrix.shape[1] - 3)))
    three = Mean(("0",), (*BOTH, {"a": 2.0, "b": 1.0, "c": -1.0}))  # one row is redundant
    f, z, _ = maps(three, fits, "F")
    theirs = run_glm(series[:, :-1], own.matrix, "ols")
    # Our noise model is estimated, so it is only nearly white.
    assert np.median(np.abs(f[:-1] / compute_contrast(*theirs, weights, "F").stat() - 1)) < 0.03
    t = maps(Mean(("0",), BOTH[:1]), fits)[2]
    assert np.median(np.abs(t[:-1] / compute_contrast(*theirs, weights[0], "t").stat() - 1)) < 0.02
    assert f[-1] == z[-1] == 0

    ols = [sm.OLS(series[:, voxel], own.matrix).fit() for voxel in range(40)]
    white = replace(
        fits["0"],
        betas=np.transpose([one.params[:3] for one in ols]),
        noise=np.array([one.scale for one in ols]),
        covariances=ols[0].normalized_cov_params[None, :3, :3],
        bins=np.zeros(40, int),
    )
    f, z, dof = maps(three, {"0": white}, "F")
    assert f == pytest.approx([one.f_test(weights).fvalue for one in ols], rel=1e-5)
    assert z == pytest.approx(stats.norm.isf([one.f_test(weights).pvalue for one in ols]), abs=1e-4)
    assert dof == pytest.approx(ols[0].df_resid)


def test_a_regression_over_runs_is_weighted_least_squares(rng):
    import statsmodels.api as sm

    fits = fitted(rng, [1, 3, 1, 2], 300)
    means, matrix = [Mean((name,), BOTH[:1]) for name in fits], np.column_stack([np.ones(4), np.arange(4)])
    effects, variances = np.transpose([maps(mean, fits)[:2] for mean in means], (1, 0, 2))
    solver = sm.WLS(np.eye(4), matrix, 1 / np.median(variances, axis=1)).fit().params[1]
    effect, variance, *_ = maps(regression(means, matrix, np.array([[0.0, 1]])), fits)
    assert effect == pytest.approx(solver @ effects, abs=1e-4)
    assert variance == pytest.approx(solver**2 @ variances, rel=1e-4)
    assert weigh(regression(means, matrix, np.array([[0.0, 1]])), {"0": fits["0"]}) is None


def test_inputs_that_share_a_run_keep_their_covariance(rng):
    fits = fitted(rng, [1], 100)
    inputs = [Mean(("0",), ({name: 1.0},)) for name in "ab"]
    direct = maps(Mean(("0",), ({"a": 1.0, "b": -1.0},)), fits)
    assert maps(regression(inputs, np.eye(2), np.array([[1.0, -1]])), fits) == pytest.approx(direct, rel=1e-4)


def test_null_f_over_unequal_runs_is_calibrated(rng):
    fits = fitted(rng, [1, 3, 1.5, 1], 8000, memory=0.3)
    runs = [Mean((name,), BOTH[:1]) for name in fits]
    change = regression(runs[:3], np.eye(3), np.array([[1.0, -1, 0], [0, 1, -1]]))
    halves = [regression(runs[n : n + 2], np.eye(2), np.eye(2)) for n in (0, 2)]
    for estimate in (Mean(tuple(fits), BOTH), change, mean_of(halves)):
        assert 0.04 < (maps(estimate, fits, "F")[1] > stats.norm.isf(0.05)).mean() < 0.06
