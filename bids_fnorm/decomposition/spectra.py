"""Spectra of time courses, and how much of one is slow and broad, as neural activity is.

A filter that was applied beforehand makes anything look slow, so its shape is read off the scan's own noise
and undone. White noise is then flat, at any repetition time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fnorm.blockwise import Series
from bids_fnorm.grid import mask_rows

BAND_HZ = 0.01
CENTRES_HZ = BAND_HZ * (np.arange(1, 100) + 0.5)
_SAMPLED_VOXELS = 2000
_STOPPED = 0.1  # of the noise's power at slow frequencies; below it, a filter has left too little to judge by
_SLOW_HZ = 0.06
_FEWEST_BANDS = 4


def _band_power(courses: np.ndarray, volumes: np.ndarray, tr: float) -> np.ndarray:
    """Power (B, C) around ``CENTRES_HZ`` that two readings ``courses`` (2, T, C) of the same thing share.

    One reading (1, T, C) shares all its power with itself.
    They are sampled at these ``volumes`` (T,) of a run. It is 0 in bands too fast for the ``tr``, in seconds.
    """
    from scipy.fft import next_fast_len, rfft, rfftfreq

    places = volumes - volumes.min()
    span = int(places.max()) + 1
    # Ends that fade keep a strong narrow band from leaking into all the others.
    taper = np.sin(np.pi / 2 * np.minimum(8 * (np.minimum(places, span - 1 - places) + 0.5) / span, 1)) ** 2
    length = next_fast_len(max(span, int(4 / (BAND_HZ * tr))))
    padded = np.zeros((len(courses), length, courses.shape[2]), np.float32)
    padded[:, places] = (courses - courses.mean(axis=1, keepdims=True)) * taper[:, None]
    waves = rfft(padded, axis=1)
    within = np.abs(rfftfreq(length, tr) - CENTRES_HZ[:, None]) < BAND_HZ / 2
    within &= CENTRES_HZ[:, None] < 0.5 / tr
    return within / np.maximum(within.sum(axis=1, keepdims=True), 1) @ (waves[0] * waves[-1].conj()).real


def noise_power(series: Series, mask: np.ndarray, volumes: np.ndarray, tr: float) -> np.ndarray:
    """The power (B,) of what neighbours in ``series`` (V, T) do not share."""
    rows = mask_rows(mask)
    pairs = np.hstack(
        [
            np.stack([np.moveaxis(rows, axis, 0)[:-1], np.moveaxis(rows, axis, 0)[1:]]).reshape(2, -1)
            for axis in range(3)
        ]
    )
    pairs = pairs.compress((pairs >= 0).all(axis=0), axis=1)
    first, second = np.split(series[pairs[:, :: max(1, pairs.shape[1] // _SAMPLED_VOXELS)].ravel()], 2)
    power = _band_power((first - second).T[None], volumes, tr)
    return np.median(power / (power.sum(axis=0) + 1e-30), axis=1)


def _unfiltered_power(courses: np.ndarray, volumes: np.ndarray, tr: float, noise: np.ndarray) -> np.ndarray:
    """A run's power (B, C), with the filters that its ``noise`` (B,) shows undone; NaN where stopped.

    It is scaled so that every run counts alike.
    """
    slow, sampled = noise[CENTRES_HZ < _SLOW_HZ], noise > 0
    passed = noise > _STOPPED * np.median(slow)
    power = np.full((len(noise), courses.shape[2]), np.nan)
    if passed.any():
        # Real noise is itself slow in part, and has peaks, so only its fall towards a stop band counts.
        is_filtered = noise[sampled].min() < _STOPPED**2 * np.median(slow)
        gain = np.minimum(noise / np.quantile(noise[passed], 0.75 if is_filtered else 0.5), 1)
        peak = int(slow.argmax())
        gain[:peak] = gain[peak] * noise[:peak] / noise[peak]
        shared, whole = (
            _band_power(pair, volumes, tr)[passed] / gain[passed, None]
            for pair in (courses, courses.mean(axis=0, keepdims=True))
        )
        power[passed] = shared / (whole.mean(axis=0) + 1e-30)
    return power


def _mean(measures: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of like arrays, where at least half of them are not NaN."""
    stack = np.ma.masked_invalid(measures)
    return np.where(2 * stack.count(axis=0) >= len(stack), stack.mean(axis=0).filled(np.nan), np.nan)


@dataclass(frozen=True, eq=False)
class Spectra:
    """The ``power`` (B, C) of C time courses, and the share (C,) of it in a ``narrow`` band.

    Each heart has its own rate, so the narrow band is looked for run by run.
    """

    power: np.ndarray
    narrow: np.ndarray

    @classmethod
    def of_run(cls, courses: np.ndarray, volumes: np.ndarray, tr: float, noise: np.ndarray) -> "Spectra":
        """Of two readings ``courses`` (2, T, C) at these ``volumes`` (T,), beside the run's ``noise`` (B,)."""
        power = _unfiltered_power(courses, volumes, tr, noise)
        if len(passed := _passed(power)) < _FEWEST_BANDS:
            return cls(power, np.full(power.shape[1], np.nan))
        return cls(power, _peaks(passed).max(axis=0))

    @classmethod
    def mean(cls, several: Sequence["Spectra"]) -> "Spectra":
        """Over runs or subjects."""
        return cls(_mean([one.power for one in several]), _mean([one.narrow for one in several]))

    @property
    def paced(self) -> np.ndarray:
        """The share (C,) of the mean power in one slow peak, as the blocks of a task give everyone."""
        if len(passed := _passed(self.power)) < _FEWEST_BANDS:
            return np.zeros(self.power.shape[1])
        hertz = CENTRES_HZ[np.isfinite(self.power).all(axis=1)][:-1]
        return _peaks(passed)[hertz < _SLOW_HZ].max(axis=0, initial=0)

    @property
    def slow(self) -> np.ndarray:
        """The share (C,) of the power that lies under a falling curve and above its floor.

        White noise is all floor, and a band rises above the curve. NaN if too few bands are left to tell.
        """
        if len(passed := _passed(self.power)) < _FEWEST_BANDS:
            return np.full(self.power.shape[1], np.nan)
        # The curve follows the lowest value so far, so the long, noisy tail is smoothed first.
        bands = np.arange(len(passed))
        near = np.abs(bands[:, None] - bands) <= bands[:, None] // 3
        curve = np.minimum.accumulate(near / near.sum(axis=1, keepdims=True) @ passed, axis=0)
        return (curve - curve[-1]).sum(axis=0) / (passed.sum(axis=0) + 1e-30)


def _peaks(passed: np.ndarray) -> np.ndarray:
    """The share (B - 1, C) of the power (B, C) that rises above a falling curve, in each two adjacent bands."""
    risen = passed - np.minimum.accumulate(passed, axis=0)
    return (risen[1:] + risen[:-1]) / (passed.sum(axis=0) + 1e-30)


def _passed(power: np.ndarray) -> np.ndarray:
    return np.maximum(power[np.isfinite(power).all(axis=1)], 0)
