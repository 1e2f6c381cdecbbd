"""A subject's network maps for alignment and for scoring: dual regression, made steady."""

import numpy as np

# Against a variance of 1 for each course. Short runs make courses collinear, and plain regression noisy.
_RIDGE = 0.5


def network_courses(series: np.ndarray, networks: np.ndarray) -> np.ndarray:
    """Regress each volume of ``series`` (V, T) on ``networks`` (V, C). Returns (T, C)."""
    networks = networks - networks.mean(axis=0)
    return (series.T @ networks) @ np.linalg.pinv((networks.T @ networks).astype(float), 1e-6)


def network_maps(series: np.ndarray, networks: np.ndarray, volumes: int | None = None) -> np.ndarray:
    """Maps (V, C) of the group's ``networks`` (V, C) in a cleaned ``series`` (V, T), global signal removed.

    ``series`` may be compressed in time, from ``volumes`` volumes. With unit variance in each voxel, the
    maps are on the scale of correlations.
    """
    courses = network_courses(series, networks)
    whole = (np.ones(len(series), np.float32) @ series).astype(float) / len(series)
    # In a series whose global signal is already gone, what is left of it is rounding error.
    if whole @ whole > 1e-8 * (volumes or len(whole)):
        courses -= np.outer(whole, whole @ courses) / (whole @ whole)
    courses /= np.linalg.norm(courses, axis=0) + 1e-30
    weights = courses @ np.linalg.inv(courses.T @ courses + _RIDGE * np.eye(courses.shape[1]))
    return series @ (weights / np.sqrt(volumes or len(whole))).astype(np.float32)
