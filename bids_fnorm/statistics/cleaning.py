"""Removal of drift and confounds from in-mask series, which are (V, T) here."""

import numpy as np

HIGH_PASS_S = 128.0


def nuisance_basis(regressors: np.ndarray, keep: np.ndarray, tr: float, drift: bool = True) -> np.ndarray:
    """An orthonormal basis (kept, R) of the mean, ``regressors`` (T, ...) and drift slower than 128 s.

    Drift is laid out over the whole run before censoring, so that it keeps its place in time.
    """
    volumes = len(keep)
    count = 1 + drift * int(2 * volumes * tr / HIGH_PASS_S)
    waves = np.cos(np.pi * np.outer(np.arange(volumes) + 0.5, np.arange(count)) / volumes)
    vectors, sizes, _ = np.linalg.svd(np.hstack([waves, regressors])[keep], full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]].astype(np.float32)


def cleaned(series: np.ndarray, keep: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The volumes to ``keep`` (T,) of ``series`` (V, T), less all that ``basis`` (kept, R) explains."""
    out = np.empty((len(series), len(basis)), np.float32)
    for start in range(0, len(series), 2048):
        block = series[start : start + 2048]
        block = block if keep.all() else block[:, keep]
        block = block - block[:, :1]  # float32 would lose the signal beside a raw intensity
        np.subtract(block, (block @ basis) @ basis.T, out=out[start : start + 2048])
    return out


def equalize(series: np.ndarray) -> np.ndarray:
    """Scale each row of cleaned ``series`` (V, T) to unit variance, in place; a flat row stays zero."""
    spread = np.sqrt(np.einsum("vt,vt->v", series, series) / series.shape[1])
    series /= np.where(spread > 0, spread, np.inf)[:, None]
    return series


def explained(courses: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """The share (C,) of each of ``courses`` (T, C) that ``regressors`` (T, R) explain beyond chance."""
    basis = nuisance_basis(regressors, np.ones(len(courses), bool), 1.0, drift=False)
    courses = courses - courses.mean(axis=0)
    left = 1 - np.square(basis.T @ courses).sum(axis=0) / (np.square(courses).sum(axis=0) + 1e-30)
    return np.clip(1 - left * (len(courses) - 1) / max(len(courses) - basis.shape[1], 1), 0, 1)
