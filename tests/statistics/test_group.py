import numpy as np
import pytest
from scipy import stats

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.group import fdr, one_sample, two_sample

FIRST = np.arange(20) < 8


def test_plain_tests_match_scipy(rng):
    maps = 1e4 + rng.standard_normal((20, 30))
    for ours, theirs in [
        (one_sample(iter(maps)), stats.ttest_1samp(maps, 0)),
        (two_sample(iter(maps), FIRST), stats.ttest_ind(maps[FIRST], maps[~FIRST])),
    ]:
        np.testing.assert_allclose([ours.t, ours.p], [theirs.statistic, theirs.pvalue], rtol=1e-7)


def test_covariates_match_least_squares(rng):
    age = rng.normal(40, 10, 20) + 8 * FIRST
    maps = rng.standard_normal((20, 30)) + 0.1 * age[:, None]
    redundant = np.column_stack([age, 2 * age, np.ones(20)])
    for ours, design in [
        (one_sample(maps, redundant), np.column_stack([np.ones(20), age - age.mean()])),
        (two_sample(maps, FIRST, redundant), np.column_stack([FIRST, np.ones(20), age])),
    ]:
        beta, squares, *_ = np.linalg.lstsq(design, maps, rcond=None)
        assert ours.dof == 20 - design.shape[1]
        error = np.sqrt(squares / ours.dof * np.linalg.inv(design.T @ design)[0, 0])
        np.testing.assert_allclose([ours.effect, ours.t], [beta[0], beta[0] / error])


def test_constant_voxels_are_not_significant():
    result = one_sample(np.tile([0.0, 0.1], (5, 1)))
    assert result.t.tolist() == [0, 0] and result.p.tolist() == [1, 1]


def test_impossible_models_are_refused(rng):
    maps = rng.standard_normal((20, 3))
    with pytest.raises(DataError, match="determine who is in which group"):
        two_sample(maps, FIRST, 3.0 * FIRST)
    with pytest.raises(DataError, match="both groups"):
        two_sample(maps, np.ones(20, bool))
    with pytest.raises(DataError, match="too few"):
        one_sample(maps[:1])


def test_fdr_matches_scipy_and_skips_nan(rng):
    p = rng.random(50) ** 3
    q = fdr(np.append(p, np.nan))
    np.testing.assert_allclose(q[:-1], stats.false_discovery_control(p))
    assert np.isnan(q[-1])
