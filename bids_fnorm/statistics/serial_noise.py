"""Serial correlation of a run's noise: an ARMA(1,1) model for each voxel, and its whitening.

The family holds AR(1), and white noise plus a slow AR(1), which is what short repetition times show.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from bids_fnorm.compiled import kernel

_DECAYS = (0.1, 0.25, 0.4, 0.52, 0.62, 0.71, 0.78, 0.84, 0.88, 0.92, 0.95, 0.975)
_BANDS = 24
_PRIOR_VOXELS, _PRIOR_ROUNDS = 2000, 30
_BLOCK = 96  # voxels at a time, so that their likelihoods stay in the nearest cache
_LEAST_LOG_LIKELIHOOD = -40
_MODEL_DOF = 100  # the evidence in a band that counts as much as the model, which few voxels cannot overrule


def _models() -> np.ndarray:
    """(G, 2): the correlation at a lag of k > 0 volumes is ``share * decay ** k``."""
    decay, reach = (values.ravel() for values in np.meshgrid(_DECAYS, np.arange(-10, 25) / 6))
    # Even steps in the log of the power at 0 Hz over that at the highest frequency.
    ratio = np.exp(reach) * (1 - decay) / (1 + decay)
    average = (ratio - 1) / (ratio + 1)
    lag_one = (decay + average) * (1 + decay * average) / (1 + 2 * decay * average + average**2)
    return np.vstack([[0, 0], np.column_stack([lag_one / decay, decay])[np.abs(average) < 0.97]])


MODELS = _models()
WHITE = 0  # the row without correlation


class Bands:
    """Frequency bands of what ``basis`` (T, r), orthonormal, leaves of the volumes ``kept`` (T,) of a run.

    ``counts`` (B,) are their degrees of freedom, and ``expected`` (G, B) the power for each one under
    each of ``MODELS``. That allows exactly for the gaps and for what the design takes away.
    """

    def __init__(self, kept: np.ndarray, basis: np.ndarray) -> None:
        self._times, self._span = kept - kept[0], kept[-1] - kept[0] + 1
        self._starts = np.unique((np.linspace(0, 1, _BANDS, endpoint=False) ** 2 * self._span).astype(int))
        by_lag = []
        for orders in np.split(np.arange(self._span), self._starts[1:]):
            waves = np.cos(np.pi * np.outer(orders, self._times + 0.5) / self._span)
            waves *= np.sqrt((1 + (orders[:, None] > 0)) / self._span)
            power = np.abs(fft.rfft(self._spread(waves - (waves @ basis) @ basis.T), 2 * self._span)) ** 2
            by_lag.append(fft.irfft(power.sum(0))[: self._span])
        products = np.array(by_lag)
        self._used = products[:, 0] > 1e-3
        self.counts, products = products[self._used, 0], products[self._used, 1:]
        correlations = MODELS[:, :1] * MODELS[:, 1:] ** np.arange(1, self._span)
        self.expected = 1 + 2 * correlations @ products.T / self.counts
        widths = np.diff(self._starts, append=self._span)
        self._members = np.repeat(np.eye(len(widths), dtype=np.float32), widths, axis=0)[:, self._used].copy()

    def power(self, residuals: np.ndarray) -> np.ndarray:
        """The sum of squares (V, B) in each band of ``residuals`` (V, T)."""
        waves = fft.dct(self._spread(residuals), norm="ortho")
        return np.square(waves, out=waves) @ self._members

    def products(self, rows: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """``rows @ rows.T`` for ``rows`` (..., N, T), with each band's part multiplied by its one of ``gains`` (B,)."""
        every = np.ones(len(self._starts))
        every[self._used] = gains
        waves = fft.dct(self._spread(rows), norm="ortho")
        return (waves * np.repeat(every, np.diff(self._starts, append=self._span))) @ waves.swapaxes(-1, -2)

    def _spread(self, rows: np.ndarray) -> np.ndarray:
        if len(self._times) == self._span:
            return rows
        spread = np.zeros((*rows.shape[:-1], self._span), rows.dtype)
        spread[..., self._times] = rows
        return spread


def sample_step(voxels: int) -> int:
    """The step that takes enough of so many ``voxels`` to tell what they share."""
    return -(-voxels // _PRIOR_VOXELS)


def is_low_passed(series: np.ndarray, kept: np.ndarray) -> bool:
    """Whether a filter has emptied the highest frequencies of ``series`` (V, T), at the volumes ``kept`` (T,).

    From one volume to the next, unfiltered noise changes at least as much at those as at any others.
    """
    stretch = max(np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept) > 1) + 1), key=len)
    if len(stretch) < 16:
        return False
    changes = np.diff(series[:, stretch].astype(float))
    power = np.abs(fft.rfft(changes * np.hanning(changes.shape[1]))) ** 2
    power = power[power.any(1)]
    return bool(len(power) and np.median(power[:, -(power.shape[1] // 4) :].mean(1) / power.mean(1)) < 0.05)


def choose_models(power: np.ndarray, bands: Bands) -> np.ndarray:
    """Each voxel's row (V,) of ``MODELS``, from the ``power`` (V, B) of its residuals.

    One voxel's likelihood (Whittle's) is broad, and its peak would inflate the tails of z. So the run's
    voxels together give a prior, and each takes the model nearest to its posterior mean spectrum.
    """
    chosen, live = np.zeros(len(power), int), np.flatnonzero(power.sum(1) > 0)
    if not len(live):
        return chosen
    dof = bands.counts.sum()
    # With a geometric mean of 1, the models' determinants are equal and drop out.
    spectra = bands.expected / np.exp(np.log(bands.expected) @ bands.counts / dof)[:, None]
    inverse = np.ascontiguousarray(1 / spectra.T, np.float32)
    shares = power[live]
    shares /= shares.sum(1, keepdims=True)

    def likelihoods(rows: slice) -> np.ndarray:
        misfit = shares[rows] @ inverse
        _likelihoods(misfit, misfit.min(1), max(round(dof), 1))
        return misfit

    sample = likelihoods(slice(None, None, sample_step(len(live))))
    prior = np.ones(len(MODELS), np.float32)
    for _ in range(_PRIOR_ROUNDS):
        # One voxel's worth is spread evenly, so that no model is ruled out.
        prior = prior * ((1 / (sample @ prior)) @ sample) + np.float32(1 / len(MODELS))
    powers = (prior[:, None] * spectra * bands.counts).astype(np.float32)
    for start in range(0, len(live), _BLOCK):
        rows = slice(start, start + _BLOCK)
        chosen[live[rows]] = ((likelihoods(rows) @ powers) @ inverse).argmin(1)
    return chosen


@kernel
def _likelihoods(misfit: np.ndarray, least: np.ndarray, dof: int) -> None:
    """Turn ``misfit`` (V, G) into ``(least / misfit) ** (dof / 2)``. Squaring is much faster than a logarithm."""
    floor = np.float32(np.exp(2 * _LEAST_LOG_LIKELIHOOD / dof))  # less would be subnormal, and slow
    square = np.empty(misfit.shape[1], np.float32)
    for voxel in range(len(misfit)):
        row, best, left = misfit[voxel], least[voxel], dof // 2
        for model in range(len(row)):
            ratio = best / row[model]
            square[model] = ratio if ratio > floor else floor
            row[model] = np.sqrt(square[model]) if dof % 2 else np.float32(1)
        while left:
            if left % 2:
                for model in range(len(row)):
                    row[model] *= square[model]
            left //= 2
            if left:
                for model in range(len(row)):
                    square[model] *= square[model]


def excess_power(power: np.ndarray, bands: Bands, models: np.ndarray) -> np.ndarray:
    """How many times (B,) the residuals' ``power`` (V, B) is what the voxels' ``models`` (V,) expect.

    Breathing or an earlier filter shapes the spectrum as no ARMA(1,1) can, and alike in all voxels.
    """
    live = power.sum(1) > 0
    whitened = power[live] / bands.expected.astype(np.float32)[models[live]]
    observed = (whitened / whitened.sum(1, keepdims=True)).sum(0, dtype=float) * bands.counts.sum()
    return (observed + _MODEL_DOF) / (live.sum() * bands.counts + _MODEL_DOF)


class Whitener:
    """Turns N columns of noise, at the volumes ``kept`` (T,), into white noise of the same variance.

    Each column has its own one of ``models`` (N,), which are rows of ``MODELS``. Arrays are of ``dtype``.
    """

    def __init__(self, models: np.ndarray, kept: np.ndarray, dtype: DTypeLike = np.float32) -> None:
        shares, decays = np.ascontiguousarray(MODELS[models].T, dtype)
        self._carried, self._gains, self._scales = np.empty((3, len(kept), len(models)), dtype)
        _kalman_gains(
            shares, decays, np.diff(kept, append=kept[-1]), self._carried, self._gains, self._scales
        )

    def whiten(self, columns: np.ndarray) -> None:
        """Whiten ``columns`` (T, N), in place."""
        _innovations(columns, self._carried, self._gains, self._scales)

    def transposed(self, columns: np.ndarray) -> None:
        """Apply the transpose of ``whiten``, in place. Both together apply the inverse of the correlations."""
        _backwards(columns, self._carried, self._gains, self._scales)


@kernel
def _kalman_gains(
    shares: np.ndarray,
    decays: np.ndarray,
    steps: np.ndarray,
    carried: np.ndarray,
    gains: np.ndarray,
    scales: np.ndarray,
) -> None:
    known, one = np.zeros_like(shares), np.float32(1)  # the variance that earlier volumes explain
    for time in range(len(steps)):
        carry, gain, scale = carried[time], gains[time], scales[time]
        for n in range(len(known)):
            carry[n] = decays[n]
        for _ in range(steps[time] - 1):
            for n in range(len(known)):
                carry[n] *= decays[n]
        for n in range(len(known)):
            scale[n] = one / np.sqrt(one - known[n])
        for n in range(len(known)):
            gain[n] = (shares[n] - known[n]) * scale[n] * scale[n]
        for n in range(len(known)):
            known[n] = carry[n] * carry[n] * (known[n] + gain[n] * (shares[n] - known[n]))


@kernel
def _innovations(columns: np.ndarray, carried: np.ndarray, gains: np.ndarray, scales: np.ndarray) -> None:
    predicted = np.zeros(columns.shape[1], columns.dtype)
    for time in range(len(columns)):
        row, carry, gain, scale = columns[time], carried[time], gains[time], scales[time]
        for n in range(len(row)):
            surprise = row[n] - predicted[n]
            predicted[n] = carry[n] * (predicted[n] + gain[n] * surprise)
            row[n] = surprise * scale[n]


@kernel
def _backwards(columns: np.ndarray, carried: np.ndarray, gains: np.ndarray, scales: np.ndarray) -> None:
    later = np.zeros(columns.shape[1], columns.dtype)
    for time in range(len(columns) - 1, -1, -1):
        row, carry, gain, scale = columns[time], carried[time], gains[time], scales[time]
        for n in range(len(row)):
            passed = carry[n] * later[n]
            value = row[n] * scale[n] + gain[n] * passed
            row[n], later[n] = value, passed - value
