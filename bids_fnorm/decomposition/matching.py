"""Pairing the components of two decompositions."""

import numpy as np


def pairing(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best one-to-one match for each row of ``similarity`` (C, C), a matrix of correlations.

    Returns, each (C,), the matching column, the sign that makes the pair agree, and their |r|.
    """
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(np.abs(similarity), maximize=True)
    paired = similarity[rows, columns]
    return columns, np.where(paired < 0, -1, 1).astype(np.float32), np.abs(paired)
