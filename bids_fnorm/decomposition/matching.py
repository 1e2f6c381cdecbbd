"""Pairing the components of two decompositions, and finding those that follow a task."""

import numpy as np

from bids_fnorm.decomposition.icasso import GroupICA
from bids_fnorm.decomposition.pca import correlations


def matched_to(reference: np.ndarray, ica: GroupICA) -> tuple[GroupICA, np.ndarray]:
    """``ica`` in the order and with the signs of the ``reference`` maps (C, V), and each pair's r (C,)."""
    from scipy.optimize import linear_sum_assignment

    similarity = correlations(reference, ica.maps)
    rows, order = linear_sum_assignment(np.abs(similarity), maximize=True)
    signs = np.where(similarity[rows, order] < 0, -1, 1).astype(np.float32)[:, None]
    turned = GroupICA(signs * ica.maps[order], signs * ica.unmixing[order], ica.iq[order])
    return turned, np.abs(similarity[rows, order])


def explained_share(courses: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Adjusted R squared (C,) of each of ``courses`` (T, C) on ``regressors`` (T, E); NaN with none."""
    courses, regressors = (x - x.mean(axis=0, dtype=float) for x in (courses, regressors))
    weights, _, rank, _ = np.linalg.lstsq(regressors, courses, rcond=1e-6)
    if not 0 < rank < len(courses) - 1:
        return np.full(courses.shape[1], np.nan)
    left = np.square(courses - regressors @ weights).sum(axis=0) / np.square(courses).sum(axis=0)
    return 1 - left * (len(courses) - 1) / (len(courses) - 1 - rank)
