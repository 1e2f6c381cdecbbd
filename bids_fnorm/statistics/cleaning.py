"""Removal of drift and confounds from in-mask series, which are (V, T) here."""

import numpy as np

from bids_fnorm.blockwise import Mapped, Series

HIGH_PASS_S = 128.0


def drift_cosines(volumes: int, tr: float, high_pass_s: float | None = HIGH_PASS_S) -> np.ndarray:
    """Cosines (T, D) of unit length whose periods are at least ``high_pass_s``; none without a filter."""
    count = min(volumes - 1, int(2 * volumes * tr / high_pass_s + 1e-9)) if high_pass_s else 0
    phases = np.pi * np.outer(np.arange(volumes) + 0.5, np.arange(1, count + 1)) / volumes
    return np.sqrt(2 / volumes) * np.cos(phases)


def nuisance_basis(regressors: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """An orthonormal basis (kept, R) of the mean and ``regressors`` (T, ...), over the volumes to ``keep``."""
    columns = np.column_stack([np.ones(len(keep)), regressors])
    vectors, sizes, _ = np.linalg.svd(columns[keep], full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]].astype(np.float32)


def cleaned(series: Series, keep: np.ndarray, basis: np.ndarray) -> Series:
    """The volumes to ``keep`` (T,) of ``series`` (V, T), less all that ``basis`` (kept, R) explains."""
    keeps_all, basis, back = keep.all(), np.ascontiguousarray(basis), np.ascontiguousarray(basis.T)

    def clean(block: np.ndarray) -> np.ndarray:
        block = block if keeps_all else block.compress(keep, axis=1)
        block = block - block[:, :1]  # float32 would lose the signal beside a raw intensity
        if basis.size:
            block -= (block @ basis) @ back
        return block

    return Mapped(clean, series)


def equalize(series: np.ndarray) -> np.ndarray:
    """Scale each row of cleaned ``series`` (V, T) to unit variance, in place; a flat row stays zero."""
    spread = np.sqrt(np.einsum("vt,vt->v", series, series) / series.shape[1])
    series /= np.where(spread > 0, spread, np.inf)[:, None]
    return series


def explained(courses: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Adjusted R squared (C,) of each of ``courses`` (T, C) on ``regressors`` (T, R); NaN if none varies."""
    courses, regressors = (x - x.mean(axis=0, dtype=float) for x in (courses, regressors))
    weights, _, rank, _ = np.linalg.lstsq(regressors, courses, rcond=1e-6)
    if not 0 < rank < len(courses) - 1:
        return np.full(courses.shape[1], np.nan)
    left = np.square(courses - regressors @ weights).sum(axis=0) / (np.square(courses).sum(axis=0) + 1e-30)
    return 1 - left * (len(courses) - 1) / (len(courses) - 1 - rank)
