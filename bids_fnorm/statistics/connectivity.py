"""Functional network connectivity, prepared as in GIFT, and its analysis of variance."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.group import GroupTest, one_sample, two_sample

LOW_PASS_HZ = 0.15
_SPIKE_START, _SPIKE_LIMIT = 2.5, 3.0  # in robust standard deviations


def prepare_courses(
    courses: np.ndarray, run_lengths: Sequence[int], trs: Sequence[float], evoked: np.ndarray | None = None
) -> list[np.ndarray]:
    """Split joined ``courses`` (T, C) into runs, each detrended, despiked, filtered and standardized.

    ``trs`` are in seconds. The regressors ``evoked`` (T, E) and their derivatives go with the trends.
    """
    if sum(run_lengths) != len(courses):
        raise DataError(f"Runs of {sum(run_lengths)} volumes in all do not fit {len(courses)} time points.")
    ends = np.cumsum(run_lengths)[:-1]
    evoked = np.empty((len(courses), 0)) if evoked is None else evoked
    runs = []
    for run, response, tr in zip(np.split(courses, ends), np.split(evoked, ends), trs, strict=True):
        cleaned = _low_pass(_despike(_detrend(run.astype(float), response)), tr)
        spread = cleaned.std(0)
        varies = spread > 1e-9 * np.abs(run).max(0)
        runs.append(np.divide(cleaned - cleaned.mean(0), spread, out=np.zeros_like(cleaned), where=varies))
    return runs


def connectivity(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Fisher z of each pair of columns of prepared ``runs``, in the order of ``np.triu_indices(C, 1)``.

    A course that never varies is connected to nothing.
    """
    joined = np.concatenate(runs)
    joined = joined / np.maximum(np.linalg.norm(joined, axis=0), 1e-30)
    return np.arctanh((joined.T @ joined)[np.triu_indices(joined.shape[1], 1)].clip(-1 + 1e-7, 1 - 1e-7))


def mixed_anova(
    before: np.ndarray, after: np.ndarray, in_first: np.ndarray, covariates: np.ndarray | None = None
) -> dict[str, GroupTest]:
    """The effects of group, normalization (within subjects) and their interaction, on values (N, pairs).

    Both factors have two levels, so each F, on 1 and ``dof`` degrees of freedom, is ``t ** 2``.
    """
    between = np.column_stack([in_first] if covariates is None else [in_first, covariates])
    return {
        "group": two_sample((before + after) / 2, in_first, covariates),
        "normalization": one_sample(after - before, between),
        "interaction": two_sample(after - before, in_first, covariates),
    }


def _detrend(run: np.ndarray, evoked: np.ndarray) -> np.ndarray:
    """Remove a line, and sines and cosines of one and two cycles a run."""
    phase = 2 * np.pi * np.arange(len(run)) / len(run)
    waves = [wave(cycles * phase) for cycles in (1, 2) for wave in (np.sin, np.cos)]
    design = np.column_stack([np.ones(len(run)), phase, *waves, evoked, np.gradient(evoked, axis=0)])
    return run - design @ np.linalg.lstsq(design, run, rcond=1e-8)[0]


def _despike(run: np.ndarray) -> np.ndarray:
    """Squash outliers smoothly, as AFNI's 3dDespike does."""
    centre = np.median(run, axis=0)
    spread = np.maximum(np.sqrt(np.pi / 2) * np.median(np.abs(run - centre), axis=0), 1e-30)
    size, room = np.abs(run - centre) / spread, _SPIKE_LIMIT - _SPIKE_START
    squashed = _SPIKE_START + room * np.tanh((size - _SPIKE_START) / room)
    return np.where(size > _SPIKE_START, centre + np.sign(run - centre) * squashed * spread, run)


def _low_pass(run: np.ndarray, tr: float) -> np.ndarray:
    from scipy.signal import sosfiltfilt

    if 0.5 / tr <= LOW_PASS_HZ:  # the run holds nothing faster
        return run
    return sosfiltfilt(_butterworth(tr), run, axis=0, padlen=min(15, len(run) - 1))


@lru_cache
def _butterworth(tr: float) -> np.ndarray:
    from scipy.signal import butter

    return butter(5, LOW_PASS_HZ, fs=1 / tr, output="sos")
