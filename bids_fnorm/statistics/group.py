"""Tests across subjects. Maps are read one at a time, so memory does not grow with the cohort."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from bids_fnorm.errors import DataError


@dataclass(frozen=True, eq=False)
class GroupTest:
    """``effect``, ``t`` and two-sided ``p``, each (V,). Where nothing varies, t is 0 and p is 1."""

    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray
    dof: int


def one_sample(maps: Iterable[np.ndarray], covariates: np.ndarray | None = None) -> GroupTest:
    """Test the mean of ``maps``, each (V,), against 0, at the mean of ``covariates`` (N, C)."""
    return _test(maps, None if covariates is None else _covariate_basis(covariates), None)


def two_sample(
    maps: Iterable[np.ndarray], in_first: np.ndarray, covariates: np.ndarray | None = None
) -> GroupTest:
    """Test the group ``in_first`` (N,) minus the other, with pooled variance, given ``covariates`` (N, C)."""
    in_first = np.asarray(in_first, bool)
    if in_first.all() or not in_first.any():
        raise DataError("A two-sample test needs subjects in both groups. Check --group-column and --groups.")
    basis = _covariate_basis(np.empty((len(in_first), 0)) if covariates is None else covariates)
    centred = in_first - in_first.mean()
    unexplained = centred - basis @ (basis.T @ centred)
    length = float(np.linalg.norm(unexplained))
    if length < 1e-6 * np.linalg.norm(centred):
        raise DataError(
            "The covariates determine who is in which group, so no group difference can be estimated. "
            "Leave the covariate that does so out of --covariates."
        )
    return _test(maps, np.column_stack([unexplained / length, basis]), length)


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


def _test(maps: Iterable[np.ndarray], basis: np.ndarray | None, length: float | None) -> GroupTest:
    """Regress on a constant and the orthonormal, zero-mean ``basis`` (N, B).

    Tests the constant, or, given the ``length`` that the first column had before scaling, that column.
    """
    rows = repeat(np.empty(0)) if basis is None else basis
    count, columns = 0, 0 if basis is None else basis.shape[1]
    for values, row in zip(maps, rows, strict=basis is not None):
        if not count:
            origin = np.array(values, float)  # sums about the first map do not cancel
            total, squares = np.zeros((2, *origin.shape))
            projections = np.zeros((columns, *origin.shape))
        shifted = values - origin
        total += shifted
        squares += shifted**2
        projections += np.multiply.outer(row, shifted)
        count += 1
    dof = count - 1 - columns
    if dof < 1:
        raise DataError(
            f"{count} subjects are too few for a group model of {columns + 1} columns. "
            "Add subjects or use fewer --covariates."
        )
    residual = squares - total**2 / count - (projections**2).sum(0)
    if length is None:
        effect, length = origin + total / count, count**0.5
    else:
        effect = projections[0] / length
    error = np.sqrt(np.maximum(residual, 0) / dof) / length
    t = np.divide(effect, error, out=np.zeros_like(effect), where=~(residual <= 1e-13 * squares))
    return GroupTest(effect, t, two_sided_p(t, dof), dof)
