import numpy as np
import pytest

from bids_fnorm.statistics.linear import linear_test
from bids_fnorm.statistics.repeated import by_subject, variance_groups


def same_split(found, expected):
    return np.array_equal(found[:, None] == found, expected[:, None] == expected)


def test_variance_groups_are_the_levels_of_the_tested_factor(rng):
    arm, sex, age = np.repeat([0, 1, 2], [4, 8, 12]), np.tile([0, 1], 12), rng.normal(size=24)
    matrix = np.column_stack([np.ones(24), arm == 1, arm == 2, sex - 0.5, age])
    assert same_split(variance_groups(matrix, np.eye(5)[[1]]), arm)
    assert same_split(variance_groups(matrix, np.eye(5)[[0]]), arm), "the intercept is the first level's mean"
    assert same_split(variance_groups(matrix, np.eye(5)[[3]]), sex)
    assert variance_groups(matrix, np.eye(5)[[4]]) is None
    crossed = np.column_stack([np.ones(24), arm > 0, sex, (arm > 0) * sex])
    assert same_split(variance_groups(crossed, np.eye(4)[[3]]), 2 * (arm > 0) + sex)
    slopes = np.column_stack([sex, 1 - sex, sex * age, (1 - sex) * age])
    assert same_split(variance_groups(slopes, np.array([[0, 0, 1.0, -1]])), sex)


def test_a_group_by_level_test_bears_unequal_variances(rng):
    small = np.arange(32) < 8
    matrix = np.array([np.kron([own, not own], np.eye(3)) for own in small], float)
    weights = np.kron([1, -1], [[1, -1, 0], [0, 1, -1]]).astype(float)
    measures, hypothesis = by_subject(matrix, weights, True)
    maps = (rng.normal(size=(32, 3, 4000)) + rng.normal(size=(32, 1, 4000))) * (1 + 2 * small)[:, None, None]
    assert 0.02 < (linear_test(measures @ maps, hypothesis).p < 0.05).mean() < 0.065


@pytest.mark.parametrize("seed", range(4))
def test_a_slope_over_several_maps_is_that_of_their_mean(seed):
    age = np.random.default_rng(seed).uniform(20, 60, 10)
    matrix = np.array([[[1, 0, own], [0, 1, own]] for own in age])
    measures, hypothesis = by_subject(matrix, np.array([[0, 0, 1.0]]), False)
    assert measures == pytest.approx(np.array([[0.5, 0.5]]))
    assert linear_test(0.01 * age[:, None], hypothesis).effect == pytest.approx([0.01])
