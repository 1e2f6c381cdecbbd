import numpy as np
import pytest
from scipy import stats

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.group import fdr, fdr_of_maps, one_sample, two_sample

FIRST = np.arange(20) < 8


def test_one_sample_matches_scipy(rng):
    maps = 1e4 + rng.standard_normal((20, 30))
    ours, theirs = one_sample(iter(maps)), stats.ttest_1samp(maps, 0)
    np.testing.assert_allclose([ours.t, ours.p], [theirs.statistic, theirs.pvalue], rtol=1e-7)


def test_two_groups_have_welchs_t_on_his_fewest_plausible_degrees_of_freedom(rng):
    maps = 1e4 + rng.standard_normal((20, 200)) * np.where(FIRST[:, None], rng.uniform(0.2, 3, 200), 1)
    first, second, ours = maps[FIRST], maps[~FIRST], two_sample(iter(maps), FIRST)
    doubt = np.exp(1.5 * np.sqrt(2 / 7 + 2 / 11)) ** 0.5
    pairs = [
        (first * doubt, second),
        (first, second * doubt),
        (stats.zscore(first, ddof=1), stats.zscore(second, ddof=1)),
    ]
    dof = np.min([stats.ttest_ind(*pair, equal_var=False).df for pair in pairs], axis=0)
    t = stats.ttest_ind(first, second, equal_var=False).statistic
    np.testing.assert_allclose(
        [ours.t, ours.dof, ours.p], [t, dof, 2 * stats.t.sf(np.abs(t), dof)], rtol=1e-6
    )


def test_covariates_match_least_squares(rng):
    age = rng.normal(40, 10, 20) + 8 * FIRST
    maps = rng.standard_normal((20, 30)) + 0.1 * age[:, None]
    redundant = np.column_stack([age, 2 * age, np.ones(20)])
    ours, design = one_sample(maps, redundant), np.column_stack([np.ones(20), age - age.mean()])
    beta, squares, *_ = np.linalg.lstsq(design, maps, rcond=None)
    assert ours.dof == 18
    error = np.sqrt(squares / ours.dof * np.linalg.inv(design.T @ design)[0, 0])
    np.testing.assert_allclose([ours.effect, ours.t], [beta[0], beta[0] / error])
    beta = np.linalg.lstsq(np.column_stack([FIRST, design]), maps, rcond=None)[0]
    np.testing.assert_allclose(two_sample(maps, FIRST, redundant).effect, beta[0])


@pytest.mark.parametrize("sd", [0.5, 1, 2])
@pytest.mark.parametrize("columns", [0, 4])
def test_a_small_group_with_another_variance_keeps_the_error_rate(rng, sd, columns):
    first = np.arange(60) < 15
    covariates, sds = rng.standard_normal((60, columns)) + 0.5 * first[:, None], np.where(first, sd, 1)
    maps = sds[:, None] * rng.standard_normal((60, 40_000)) + 3 * covariates.sum(1, keepdims=True)
    test = two_sample(maps, first, covariates)
    readout = np.linalg.pinv(np.column_stack([first, np.ones(60), covariates]))[0]
    assert np.mean((test.effect / test.t) ** 2) == pytest.approx(np.sum((readout * sds) ** 2), rel=0.01)
    assert 0.04 < np.mean(test.p < 0.05) < 0.055
    assert np.mean(test.p < 0.001) < 0.0014


def test_a_group_that_does_not_vary_is_tested_by_the_others_variance(rng):
    values = np.where(FIRST, 2.0, rng.standard_normal(20))[:, None]
    assert two_sample(values, FIRST).p[0] == pytest.approx(stats.ttest_1samp(values[~FIRST, 0], 2).pvalue)
    assert two_sample(np.zeros((20, 1)), FIRST).p[0] == 1


def test_constant_voxels_are_not_significant():
    result = one_sample(np.tile([0.0, 0.1], (5, 1)))
    assert result.t.tolist() == [0, 0] and result.p.tolist() == [1, 1]


def test_impossible_models_are_refused(rng):
    maps = rng.standard_normal((20, 3))
    with pytest.raises(DataError, match="determine who is in which group"):
        two_sample(maps, FIRST, 3.0 * FIRST)
    with pytest.raises(DataError, match="both groups"):
        two_sample(maps, np.ones(20, bool))
    with pytest.raises(DataError, match="its variance"):
        two_sample(maps, np.arange(20) == 0)
    with pytest.raises(DataError, match="too few"):
        one_sample(maps[:1])


def test_fdr_matches_scipy_and_skips_nan(rng):
    p = rng.random(50) ** 3
    q = fdr(np.append(p, np.nan))
    np.testing.assert_allclose(q[:-1], stats.false_discovery_control(p))
    assert np.isnan(q[-1])


def test_one_maps_many_discoveries_do_not_make_the_others_pass(rng):
    p = rng.uniform(size=(15, 2000))
    p[0, :500] = 1e-8
    assert (fdr(p).min(axis=1) <= 0.05).sum() > 8
    simes = (np.sort(p) * 2000 / np.arange(1, 2001)).min(axis=1)
    np.testing.assert_allclose(fdr_of_maps(p), stats.false_discovery_control(simes))
    assert np.flatnonzero(fdr_of_maps(p) <= 0.05).tolist() == [0]
