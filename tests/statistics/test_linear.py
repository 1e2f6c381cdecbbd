"""The linear test against statsmodels and scipy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats.oneway import anova_oneway

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.group import two_sample
from bids_fnorm.statistics.linear import Hypothesis, linear_test

GROUP = np.repeat([0, 1, 2], [6, 10, 14])
CELLS = np.eye(3)[GROUP]
ANY_DIFFER = np.array([[1, -1, 0], [0, 1, -1]])


@pytest.mark.parametrize("constant", [True, False])
def test_t_and_f_match_least_squares(rng, constant):
    matrix = np.column_stack([rng.normal(40, 10, 30), rng.normal(1.5e6, 1e5, 30), CELLS[:, : 2 + constant]])
    maps, rows = 100 + rng.standard_normal((30, 4)), np.eye(matrix.shape[1])
    fits = [sm.OLS(values, matrix).fit() for values in maps.T]
    for weights in (rows[0], -3 * rows[1], rows[2] - rows[3], rows[2]):
        ours = linear_test(iter(maps), Hypothesis(matrix, weights[None]))
        theirs = [(t.effect.item(), t.tvalue.item(), t.pvalue) for t in (fit.t_test(weights) for fit in fits)]
        np.testing.assert_allclose(np.transpose([ours.effect, ours.statistic, ours.p]), theirs, rtol=1e-6)
        assert ours.dof == fits[0].df_resid
    for weights in (rows[:1], rows[[0, 2]], rows[[0, 2, 3]]):
        ours = linear_test(iter(maps), Hypothesis(matrix, weights, f=True))
        theirs = [(f.fvalue, f.pvalue) for f in (fit.f_test(weights) for fit in fits)]
        np.testing.assert_allclose(np.transpose([ours.statistic, ours.p]), theirs, rtol=1e-6)
        assert ours.effect is None and ours.numerator_dof == len(weights)


def test_repeated_columns_and_rows_change_nothing(rng):
    maps = rng.standard_normal((30, 5))
    weights = np.array([[0, 1, -1, 0], [0, 0, 1, -1], [0, 1, 0, -1]])
    ours = linear_test(maps, Hypothesis(np.column_stack([np.ones(30), CELLS]), weights, f=True))
    theirs = stats.f_oneway(*np.split(maps, [6, 16]))
    np.testing.assert_allclose([ours.statistic, ours.p], [theirs.statistic, theirs.pvalue])


def test_groups_with_their_own_variances_have_welchs_f_on_at_most_his_degrees_of_freedom(rng):
    maps = 50 + rng.standard_normal((30, 20)) * np.array([3, 1, 0.5])[GROUP, None]
    ours, theirs = (
        linear_test(maps, Hypothesis(CELLS, ANY_DIFFER, True, GROUP)),
        [anova_oneway(v, GROUP) for v in maps.T],
    )
    np.testing.assert_allclose(ours.statistic, [one.statistic for one in theirs], rtol=1e-7)
    assert (ours.dof >= 5).all() and (ours.dof <= [one.df_denom + 1e-9 for one in theirs]).all()
    np.testing.assert_allclose(ours.p, stats.f.sf(ours.statistic, 2, ours.dof))


def test_a_small_group_that_varies_more_gives_f_no_excess_of_small_p(rng):
    """On Welch's own degrees of freedom, twice as many are under 0.001."""
    maps = rng.standard_normal((30, 150_000)) * np.array([2, 1, 1])[GROUP, None]
    assert np.mean(linear_test(maps, Hypothesis(CELLS, ANY_DIFFER, True, GROUP)).p < 0.001) < 0.0012


def test_two_of_three_groups_are_compared_as_if_alone(rng):
    maps = rng.standard_normal((30, 50)) * np.array([3, 1, 9])[GROUP, None]
    alone = two_sample(maps[GROUP < 2], GROUP[GROUP < 2] == 0)
    ours = linear_test(maps, Hypothesis(CELLS, ANY_DIFFER[:1], variance_groups=GROUP))
    np.testing.assert_allclose([ours.effect, ours.statistic, ours.dof], [alone.effect, alone.t, alone.dof])
    as_f = linear_test(maps, Hypothesis(CELLS, ANY_DIFFER[:1], True, GROUP))
    np.testing.assert_allclose([as_f.statistic, as_f.p], [alone.t**2, alone.p])


def test_two_empty_groups_do_not_differ_beside_a_third_that_varies(rng):
    maps = rng.standard_normal((30, 200)) * (GROUP == 2)[:, None]
    test = linear_test(maps, Hypothesis(CELLS, ANY_DIFFER[:1], variance_groups=GROUP))
    assert (test.p == 1).all()


@pytest.mark.parametrize("sds", [(2, 1, 1), (0.5, 1, 2)])
@pytest.mark.parametrize("measures", [1, 2])
def test_f_with_covariates_and_unequal_variances_keeps_the_error_rate(rng, sds, measures):
    group = np.repeat([0, 1, 2], [14, 20, 30])
    covariates = rng.standard_normal((64, 2)) + 0.5 * group[:, None]
    maps = rng.standard_normal((measures, 30_000, 64)) * np.take(sds, group) + 3 * covariates.sum(1)
    weights = np.pad(ANY_DIFFER, ((0, 0), (0, 2)))[: 3 - measures]
    hypothesis = Hypothesis(np.column_stack([np.eye(3)[group], covariates]), weights, True, group, measures)
    assert 0.04 < np.mean(linear_test(np.moveaxis(maps, 2, 0).squeeze(), hypothesis).p < 0.05) < 0.057


def test_several_measures_have_hotellings_test(rng):
    matrix = np.column_stack([np.ones(30), rng.standard_normal(30), GROUP == 1])
    maps = 0.3 + rng.standard_normal((30, 3, 4)) + rng.standard_normal((30, 1, 4))
    for weights in np.eye(3)[:, None]:
        ours = linear_test(maps, Hypothesis(matrix, weights, measures=3))
        for voxel in range(4):
            theirs = MANOVA(maps[..., voxel], matrix).mv_test([("x", weights)])["x"]["stat"].iloc[0]
            found = [ours.statistic[voxel], ours.numerator_dof, ours.dof, ours.p[voxel]]
            np.testing.assert_allclose(found, theirs[["F Value", "Num DF", "Den DF", "Pr > F"]].astype(float))


@pytest.mark.parametrize("groups", [None, GROUP])
def test_voxels_without_variance_or_values_pass_no_f_test(rng, groups):
    maps = np.column_stack([np.zeros(30), np.full(30, 0.1), 0.3 * GROUP, rng.standard_normal((30, 2))])
    maps[4, 3] = np.nan
    test = linear_test(maps, Hypothesis(CELLS, ANY_DIFFER, True, groups))
    assert test.statistic[:3].tolist() == [0, 0, 0] and test.p[:3].tolist() == [1, 1, 1]
    assert np.isnan(test.p[3]) and 0 < test.p[4] < 1


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        (Hypothesis(np.column_stack([np.ones(30), CELLS]), np.eye(4)[1:2]), "cannot be estimated"),
        (Hypothesis(np.column_stack([np.ones(30), np.zeros(30)]), np.eye(2)[1:]), "cannot be estimated"),
        (Hypothesis(np.column_stack([np.ones(30), np.full(30, 7)]), np.eye(2)[1:]), "cannot be estimated"),
        (Hypothesis(np.eye(3), np.eye(3)[:1]), "3 subjects are too few"),
        (Hypothesis(np.ones((0, 1)), np.ones((1, 1))), "0 subjects are too few"),
        (Hypothesis(np.ones((3, 1)), np.ones((1, 1)), measures=3), "too few for a test of 3 measures"),
        (Hypothesis(CELLS, ANY_DIFFER, measures=2), "one effect at a time"),
        (Hypothesis(CELLS, np.zeros((1, 3))), "tests nothing"),
        (Hypothesis(CELLS * np.nan, ANY_DIFFER), "is missing"),
        (Hypothesis(CELLS[5:], ANY_DIFFER, True, GROUP[5:]), "its variance"),
    ],
)
def test_impossible_tests_are_refused(hypothesis, message):
    with pytest.raises(DataError, match=message):
        hypothesis.check()
