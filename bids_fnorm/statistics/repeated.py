"""From a linear model with several rows a subject to one with a row a subject, as valid inference needs."""

import numpy as np

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.linear import Hypothesis

_ROUNDING = 1e-8


def by_subject(matrix: np.ndarray, weights: np.ndarray, f: bool) -> tuple[np.ndarray, Hypothesis]:
    """Restate the test of ``weights`` (Q, P) in a model ``matrix`` (N, K, P) of K maps for each of N subjects.

    Returns M measures, as weights (M, K) of a subject's maps, and the same hypothesis about those. A
    subject's maps are not independent, so they cannot stand as rows of their own.
    """
    subjects, maps, _ = matrix.shape
    if maps == 1:
        return np.ones((1, 1)), Hypothesis(matrix[:, 0], weights, f, variance_groups(matrix[:, 0], weights))
    rows = matrix.reshape(subjects * maps, -1)
    scale = np.linalg.norm(rows, axis=0).clip(1e-300)
    estimator = weights / scale @ np.linalg.pinv(rows / scale, _ROUNDING)
    if np.abs((estimator @ rows - weights) / scale).max() > 1e-6 * np.abs(weights / scale).max():
        raise DataError("Its weights cannot be estimated, as some columns of X repeat others. Remove those.")
    estimator = estimator.reshape(len(weights), subjects, maps)
    measures = _row_space(estimator.reshape(-1, maps))
    between = np.einsum("qnk,mk->qmn", estimator, measures).reshape(-1, subjects)
    if len(measures) == 1 and abs(total := measures.sum()) > _ROUNDING:  # then it is a mean of the maps
        measures, between = measures / total, between * total
    if len(between) > 1:
        between = _row_space(between)
    if min(len(measures), len(between)) > 1 or len(measures) * len(between) != len(
        _row_space(estimator.reshape(len(weights), -1))
    ):
        raise DataError(
            "It has several maps of each subject, and mixes differences within and between subjects in a way "
            "that has no exact test here. Take the difference within subjects in a Subject node, and test that."
        )
    columns = np.einsum("mk,nkp->nmp", measures, matrix / scale).reshape(subjects, -1).round(12)
    columns = np.unique(columns[:, np.abs(columns).max(axis=0) > _ROUNDING], axis=1)
    own = between @ columns
    return measures, Hypothesis(columns, own, f, variance_groups(columns, own), len(measures))


def variance_groups(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The groups (N,) that a test of ``weights`` (Q, P) in ``matrix`` (N, P) is about; None if there are none.

    A column of two or three values marks groups if the test weighs its values' subjects unlike, or tests its
    product with something. So does any that is not crossed with those, as the other levels of a factor are not.
    A group of one has no variance of its own, so groups are joined until none is left.
    """
    scale = np.linalg.norm(matrix, axis=0).clip(1e-300)
    centred = (matrix - matrix.mean(axis=0)) / scale
    estimator = weights / scale @ np.linalg.pinv(matrix / scale, _ROUNDING)
    weighed = (np.abs(estimator @ centred) > 1e-6 * np.linalg.norm(estimator, axis=1)[:, None]).any(axis=0)
    zeros = matrix.T == 0
    in_products = (zeros[:, None] == zeros[weighed]).all(axis=2).any(axis=1) & zeros.any(axis=1)
    levels = {index: _cells([column]) for index, column in enumerate(matrix.T.round(10))}
    marks = {index: own for index, own in levels.items() if 0 < own.max() < 3}
    involved = [own for index, own in marks.items() if weighed[index] or in_products[index]]
    related = [
        own
        for own in marks.values()
        if any(_cells([own, one]).max() + 1 < (own.max() + 1) * (one.max() + 1) for one in involved)
    ]
    for chosen in (related, involved):
        if chosen and np.bincount(cells := _cells(chosen)).min() > 1:
            return cells
    return None


def _cells(columns: list[np.ndarray]) -> np.ndarray:
    """A number (N,) for each combination of the ``columns``' values."""
    return np.unique(np.transpose(columns), axis=0, return_inverse=True)[1].ravel()


def _row_space(matrix: np.ndarray) -> np.ndarray:
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    return right[values > _ROUNDING * values[0]]
