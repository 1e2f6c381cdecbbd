"""Serial correlation of a run's noise: an ARMA(1,1) model for each voxel, and its whitening.

The family holds AR(1), and white noise plus a slow AR(1), which is what short repetition times show.
"""

import numpy as np
from scipy import fft

from bids_fnorm.compiled import kernel

_DECAYS = (0.1, 0.25, 0.4, 0.52, 0.62, 0.71, 0.78, 0.84, 0.88, 0.92, 0.95, 0.975)
_BANDS = 24
_PRIOR_VOXELS, _PRIOR_ROUNDS = 2000, 30
_BLOCK = 192  # voxels at a time, so that their likelihoods stay in cache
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
_DECAY_OF = np.searchsorted(_DECAYS, MODELS[:, 1])  # with no share, the white model may have any


class Bands:
    """Frequency bands of what ``basis`` (T, r), orthonormal, leaves of the volumes ``kept`` (T,) of a run.

    ``counts`` (B,) are their degrees of freedom, and ``expected`` (G, B) the power for each one under
    each of ``MODELS``. That allows exactly for the gaps and for what the design takes away. It is 1 plus the
    model's share of its decay's row of ``shapes`` (D, B).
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
        self.shapes = 2 * np.array(_DECAYS)[:, None] ** np.arange(1, self._span) @ products.T / self.counts
        self.expected = 1 + MODELS[:, :1] * self.shapes[_DECAY_OF]
        self._edges = np.append(self._starts, self._span)

    def power(self, residuals: np.ndarray) -> np.ndarray:
        """The sum of squares (V, B) in each band of ``residuals`` (T, V), which it may overwrite."""
        waves = fft.dct(self._spread(residuals.T).T, norm="ortho", axis=0, overwrite_x=True)
        return _sums_of_squares(waves, self._edges)[self._used].T

    def products(self, rows: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """``rows @ rows.T`` for ``rows`` (..., N, T), with each band's part multiplied by its one of ``gains`` (B,)."""
        every = np.ones(len(self._starts))
        every[self._used] = gains
        waves = fft.dct(self._spread(rows), norm="ortho")
        return (waves * np.repeat(every, np.diff(self._edges))) @ waves.swapaxes(-1, -2)

    def _spread(self, rows: np.ndarray) -> np.ndarray:
        if len(self._times) == self._span:
            return rows
        spread = np.zeros_like(rows, shape=(*rows.shape[:-1], self._span))
        spread[..., self._times] = rows
        return spread


@kernel
def _sums_of_squares(rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Over the ``rows`` (T, V) from each of ``edges`` (B + 1,) to the next: (B, V)."""
    sums = np.zeros((len(edges) - 1, rows.shape[1]), np.float32)
    for band in range(len(sums)):
        for order in range(edges[band], edges[band + 1]):
            total, row = sums[band], rows[order]
            for n in range(len(row)):
                total[n] += row[n] * row[n]
    return sums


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
    changes = np.diff(series[:, stretch[0] : stretch[-1] + 1])
    power = np.abs(fft.rfft(changes * np.hanning(changes.shape[1]).astype(np.float32))) ** 2
    power = power[power.any(1)]
    return bool(len(power) and np.median(power[:, -(power.shape[1] // 4) :].mean(1) / power.mean(1)) < 0.05)


def choose_models(power: np.ndarray, bands: Bands) -> np.ndarray:
    """Each voxel's row (V,) of ``MODELS``, from the ``power`` (V, B) of its residuals.

    One voxel's likelihood (Whittle's) is broad, and its peak would inflate the tails of z. So the run's
    voxels together give a prior, and each takes the model nearest to its posterior mean spectrum.
    """
    totals = np.einsum("vb->v", power)
    chosen, live = np.zeros(len(power), int), np.flatnonzero(totals > 0)
    if not len(live):
        return chosen
    dof = bands.counts.sum()
    # With a geometric mean of 1, the models' determinants are equal and drop out.
    levels = np.exp(np.log(bands.expected) @ bands.counts / dof)
    inverse = (levels[:, None] / bands.expected).astype(np.float32)
    shares = power[live]
    shares /= totals[live, None]

    def likelihoods(rows: slice) -> np.ndarray:
        misfit = inverse @ shares[rows].T
        _likelihoods(misfit, max(round(dof), 1))
        return misfit

    sample = likelihoods(slice(None, None, sample_step(len(live))))
    prior = np.ones(len(MODELS), np.float32)
    for _ in range(_PRIOR_ROUNDS):
        # One voxel's worth is spread evenly, so that no model is ruled out.
        prior = prior * (sample @ (1 / (prior @ sample))) + np.float32(1 / len(MODELS))
    # Any mean of spectra is a sum of a few terms: the shape of each decay, and a flat one.
    terms = np.vstack([bands.shapes, np.ones(len(bands.counts))])
    misfits = ((terms * bands.counts) @ inverse.T).astype(np.float32)
    flat, shaped = np.array([prior / levels, prior / levels * MODELS[:, 0]], np.float32)
    for start in range(0, len(live), _BLOCK):
        rows = slice(start, start + _BLOCK)
        chosen[live[rows]] = (_mean_terms(likelihoods(rows), flat, shaped).T @ misfits).argmin(1)
    return chosen


@kernel
def _likelihoods(misfit: np.ndarray, dof: int) -> None:
    """Turn ``misfit`` (G, V) into ``(least / misfit) ** (dof / 2)``. Squaring is much faster than a logarithm."""
    floor = np.float32(np.exp(2 * _LEAST_LOG_LIKELIHOOD / dof))  # less would be subnormal, and slow
    least, base = _least(misfit), np.empty(misfit.shape[1], np.float32)
    exponent = dof if dof % 2 else dof // 2
    highest = int(np.log2(exponent + 0.5))
    for model in range(len(misfit)):
        row = misfit[model]
        for n in range(len(row)):
            ratio = least[n] / row[n]
            row[n] = base[n] = ratio if ratio > floor else floor
        if dof % 2:
            for n in range(len(row)):
                row[n] = base[n] = np.sqrt(row[n])
        for bit in range(highest - 1, -1, -1):
            if exponent >> bit & 1:
                for n in range(len(row)):
                    row[n] *= row[n] * base[n]
            else:
                for n in range(len(row)):
                    row[n] *= row[n]


@kernel
def _least(positive: np.ndarray) -> np.ndarray:
    """The least (V,) in each column of ``positive`` float32 values, by their bits: integers compare faster."""
    bits = positive.view(np.int32)
    least = bits[0].copy()
    for row in range(len(bits)):
        for n in range(len(least)):
            least[n] = min(least[n], bits[row, n])
    return least.view(np.float32)


@kernel
def _mean_terms(likelihoods: np.ndarray, flat: np.ndarray, shaped: np.ndarray) -> np.ndarray:
    """Sums (D + 1, V) of ``likelihoods`` (G, V): times ``shaped`` (G,) within each decay, then times ``flat`` (G,)."""
    sums = np.zeros((len(_DECAYS) + 1, likelihoods.shape[1]), np.float32)
    for model in range(len(likelihoods)):
        row, own, shared = likelihoods[model], sums[_DECAY_OF[model]], sums[-1]
        to_own, to_shared = shaped[model], flat[model]
        for n in range(len(row)):
            own[n] += to_own * row[n]
        for n in range(len(row)):
            shared[n] += to_shared * row[n]
    return sums


def excess_power(power: np.ndarray, bands: Bands, models: np.ndarray) -> np.ndarray:
    """How many times (B,) the residuals' ``power`` (V, B) is what the voxels' ``models`` (V,) expect.

    Breathing or an earlier filter shapes the spectrum as no ARMA(1,1) can, and alike in all voxels.
    """
    observed, live = _whitened_shares(power, (1 / bands.expected).astype(np.float32), models)
    return (observed * bands.counts.sum() + _MODEL_DOF) / (live * bands.counts + _MODEL_DOF)


@kernel
def _whitened_shares(power: np.ndarray, gains: np.ndarray, models: np.ndarray) -> tuple[np.ndarray, int]:
    """Each band's share (B,) of ``power * gains[models]``, summed over the voxels with any; and their number."""
    shares, live = np.zeros(power.shape[1]), 0
    for voxel in range(len(power)):
        own, gain, total = power[voxel], gains[models[voxel]], 0.0
        for band in range(len(own)):
            total += own[band] * gain[band]
        if total > 0:
            live += 1
            for band in range(len(own)):
                shares[band] += own[band] * gain[band] / total
    return shares, live


class Whitener:
    """Undoes the correlation of noise at the volumes ``kept`` (T,), by a Kalman filter.

    It works in place on ``columns`` (T, N), each with its own one of ``models`` (N,), which are rows of ``MODELS``.
    """

    def __init__(self, kept: np.ndarray) -> None:
        # How much of each model's state is carried over each distinct step to the next volume.
        lengths, self._steps = np.unique(np.diff(kept, append=kept[-1]), return_inverse=True)
        self._table = np.vstack([MODELS[:, 0], MODELS[:, 1] ** lengths[:, None]])

    def whiten(self, columns: np.ndarray, models: np.ndarray) -> None:
        """Make the ``columns`` white noise of the same variance."""
        columns *= np.sqrt(_innovations(columns, *self._terms(columns, models))[0])

    def solve(self, columns: np.ndarray, models: np.ndarray) -> np.ndarray:
        """Multiply the ``columns`` by the inverse of their correlations. Returns their whitened squares' sums (N,)."""
        terms = self._terms(columns, models)
        precisions, squares = _innovations(columns, *terms)
        _backwards(columns, precisions, *terms)
        return squares

    def _terms(self, columns: np.ndarray, models: np.ndarray) -> tuple[np.ndarray, ...]:
        table = self._table.take(models, axis=1).astype(columns.dtype)
        return table[0], table[1:], self._steps


@kernel
def _innovations(
    columns: np.ndarray, shares: np.ndarray, carried: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leave what earlier volumes do not predict. Returns its precisions (T, N) and weighted sums of squares (N,)."""
    precisions, one = np.empty_like(columns), np.float32(1)
    predicted, squares = np.zeros_like(shares), np.zeros_like(shares)
    known = np.zeros_like(shares)  # the variance that earlier volumes explain
    for time in range(len(columns)):
        row, carry, precision = columns[time], carried[steps[time]], precisions[time]
        for n in range(len(row)):
            surprise, unknown, weight = row[n] - predicted[n], shares[n] - known[n], one / (one - known[n])
            gain, decay = unknown * weight, carry[n]
            predicted[n] = decay * (predicted[n] + gain * surprise)
            known[n] = decay * decay * (known[n] + gain * unknown)
            squares[n] += surprise * surprise * weight
            row[n], precision[n] = surprise, weight
    return precisions, squares


@kernel
def _backwards(
    columns: np.ndarray, precisions: np.ndarray, shares: np.ndarray, carried: np.ndarray, steps: np.ndarray
) -> None:
    """Weight the ``columns`` by their ``precisions``, then apply the transpose of ``_innovations``."""
    later, one = np.zeros_like(shares), np.float32(1)
    for time in np.arange(len(columns))[::-1]:  # with a falling range, the inner loop is not vectorized
        row, carry, precision = columns[time], carried[steps[time]], precisions[time]
        for n in range(len(row)):
            passed, gain = carry[n] * later[n], one - (one - shares[n]) * precision[n]
            value = row[n] * precision[n] + gain * passed
            row[n], later[n] = value, passed - value
