"""The one-sample and two-sample cases of the linear test, and the false discovery rate."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.linear import Hypothesis, linear_test


@dataclass(frozen=True, eq=False)
class GroupTest:
    """``effect``, ``t`` and two-sided ``p``, each (V,). Where nothing varies, t is 0 and p is 1."""

    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray


@dataclass(frozen=True, eq=False)
class MeanTest(GroupTest):
    """A one-sample test, on ``dof`` degrees of freedom."""

    dof: int


@dataclass(frozen=True, eq=False)
class DifferenceTest(GroupTest):
    """A two-sample test. Its degrees of freedom, ``dof`` (V,), follow the groups' variances."""

    dof: np.ndarray


def mean_hypothesis(covariates: np.ndarray) -> Hypothesis:
    """That the mean is 0, at the mean of ``covariates`` (N, C). C may be 0."""
    matrix = np.column_stack([np.ones(len(covariates)), _covariate_basis(covariates)])
    return Hypothesis(matrix, np.eye(1, matrix.shape[1]))


def difference_hypothesis(in_first: np.ndarray, covariates: np.ndarray | None = None) -> Hypothesis:
    """That the group ``in_first`` (N,) and the other have one mean, given ``covariates`` (N, C)."""
    in_first = np.asarray(in_first, bool)
    if in_first.all() or not in_first.any():
        raise DataError("A two-sample test needs subjects in both groups. Check --group-column and --groups.")
    basis = _covariate_basis(np.empty((len(in_first), 0)) if covariates is None else covariates)
    centred = in_first - in_first.mean()
    if np.linalg.norm(centred - basis @ (basis.T @ centred)) < 1e-6 * np.linalg.norm(centred):
        raise DataError(
            "The covariates determine who is in which group, so no group difference can be estimated. "
            "Leave the covariate that does so out of --covariates."
        )
    matrix = np.column_stack([centred, np.ones(len(basis)), basis])
    return Hypothesis(matrix, np.eye(1, matrix.shape[1]), variance_groups=(~in_first).astype(int))


def one_sample(maps: Iterable[np.ndarray], covariates: np.ndarray | None = None) -> MeanTest:
    """Test the mean of ``maps``, each (V,), against 0, at the mean of ``covariates`` (N, C).

    Without ``covariates`` the maps are gathered to be counted; (N, 0) lets them stream.
    """
    if covariates is None:
        maps = list(maps)
        covariates = np.empty((len(maps), 0))
    hypothesis = mean_hypothesis(covariates)
    test = linear_test(maps, hypothesis)
    return MeanTest(np.asarray(test.effect), test.statistic, test.p, hypothesis.model.dof)


def two_sample(
    maps: Iterable[np.ndarray], in_first: np.ndarray, covariates: np.ndarray | None = None
) -> DifferenceTest:
    """Test the group ``in_first`` (N,) minus the other, given ``covariates`` (N, C). Each has its own variance.

    Without covariates t is Welch's. Its degrees of freedom are somewhat fewer than his; see ``cautious_dof``.
    """
    test = linear_test(maps, difference_hypothesis(in_first, covariates))
    return DifferenceTest(np.asarray(test.effect), test.statistic, test.p, np.asarray(test.dof))


def two_sided_p(t: np.ndarray | float, dof: np.ndarray | float) -> np.ndarray:
    """The p value of each ``t`` on ``dof`` degrees of freedom."""
    from scipy.special import stdtr

    return 2 * stdtr(dof, -np.abs(t))


def fdr(p: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg adjusted p values, in the shape of ``p``. NaN stays NaN and is not counted."""
    p = np.asarray(p, float)
    tested = np.flatnonzero(~np.isnan(p))
    order = tested[np.argsort(p.flat[tested])]
    scaled = p.flat[order] * len(order) / np.arange(1, len(order) + 1)
    q = np.full(p.shape, np.nan)
    q.flat[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q


def fdr_of_maps(p: np.ndarray) -> np.ndarray:
    """For each row of ``p`` (M, V), Simes's p that it has any effect, adjusted across the M.

    A rate over all voxels does not hold for the maps: one with many true discoveries buys false ones in the rest.
    """
    return fdr(np.array([np.fmin.reduce(fdr(own)) for own in p]))


def _covariate_basis(covariates: np.ndarray) -> np.ndarray:
    """Orthonormal, zero-mean columns that span ``covariates``; constant and repeated ones drop out."""
    columns = np.asarray(covariates, float)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if not np.isfinite(columns).all():
        raise DataError("A covariate is missing for some subjects. Fill it in or leave them out.")
    columns = columns[:, (columns != columns[:1]).any(0)]
    if not columns.size:
        return columns
    left, values, _ = np.linalg.svd((columns - columns.mean(0)) / columns.std(0), full_matrices=False)
    return left[:, values > 1e-8 * values[0]]
