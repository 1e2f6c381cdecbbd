"""The noise in network maps: whitening it in a subject's, and removing it from the cohort's mean."""

from collections.abc import Iterator

import numpy as np

from bids_fnorm.compiled import kernel
from bids_fnorm.correlation import column_products
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.registration.interpolation import prefilter
from bids_fnorm.registration.velocity import cosines, frequencies
from bids_fnorm.separable import along_axes
from bids_fnorm.smoothing import smooth

_SPECTRUM_BINS = 24
_QUIETEST = 3e-3  # of the strongest noise; a filter steeper than this lifts little but the mask's edge
_BAND_WAVES_MM = (12.0, 24.0, 48.0)
_NEGLIGIBLE = 1e-4  # of a cosine that a band's filter passes
_WINDOW_MM = 15.0
# A local power estimate is itself noisy; without a margin, half of the empty brain would pass as signal.
_NOISE_MARGIN = 1.2


def faded(values: np.ndarray, mask: np.ndarray, grid: Grid, voxel_mm: float | None = None) -> np.ndarray:
    """Volumes (X, Y, Z, C) from in-mask ``values`` (V, C), which go on smoothly past the edge and fade.

    They do so over about two voxels: the grid's own, or those of ``voxel_mm``.
    """
    fwhm_mm = 2 * (voxel_mm or float(grid.voxel_mm.max()))
    volumes = smooth(unmask(values.T, mask), fwhm_mm, grid.voxel_mm)
    volumes /= smooth(mask, fwhm_mm, grid.voxel_mm)[..., None] + np.float32(0.02)
    volumes[mask] = values
    return volumes


def whitened(maps: np.ndarray, target: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, float]:
    """The spectra of ``maps`` and ``target``, all (X, Y, Z, C), through the filter that makes their difference white.

    Most of what sets one person's map apart from the group's is smooth, and would otherwise be taken
    for a displacement. The filter comes from the pair alone, so it suits any voxel size or smoothness.
    Also returns the share of frequencies that carry anything, which is small in data smoothed beforehand.
    """
    waves = [_waves(size).T for size in grid.shape]
    own, shared = (along_axes(volumes, waves).reshape(-1, maps.shape[3]) for volumes in (maps, target))
    power = _residual_power(own, shared, gains(own, shared))
    power = _radial_mean(power, frequencies(grid).ravel())
    limited = power + _QUIETEST * power.max()
    response = np.sqrt(limited.max() / limited)[:, None]
    own *= response
    shared *= response
    return own.reshape(maps.shape), shared.reshape(maps.shape), float((power / limited).mean())


def from_spectra(spectra: np.ndarray, as_splines: bool = False) -> np.ndarray:
    """The volumes (X, Y, Z, C) with these ``spectra``, or at no more cost their ``spline_coefficients``."""
    waves = [_waves(size) for size in spectra.shape[:3]]
    return along_axes(spectra, [prefilter(len(axis)) @ axis for axis in waves] if as_splines else waves)


def _waves(size: int) -> np.ndarray:
    return cosines(size, size) / np.float32(np.sqrt(size))


@kernel
def _residual_power(own: np.ndarray, shared: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """For each row (N,) of ``own - gain * shared`` (N, C), the sum of its shares of the columns' energies."""
    totals, power = np.zeros(len(gain)), np.empty(len(own), np.float32)
    for row in range(len(own)):
        for c in range(len(gain)):
            totals[c] += (own[row, c] - gain[c] * shared[row, c]) ** 2
    scales = (1 / np.where(totals > 0, totals, np.inf)).astype(np.float32)
    for row in range(len(own)):
        total = np.float32(0)
        for c in range(len(gain)):
            total += (own[row, c] - gain[c] * shared[row, c]) ** 2 * scales[c]
        power[row] = total
    return power


def gains(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """How strongly, (C,) and never below 0, each column of ``values`` (V, C) shows that of ``target``."""
    return np.maximum(column_products(values, target), 0) / (column_products(target, target) + 1e-30)


def signal_shares(mean: np.ndarray, noise: np.ndarray, mask: np.ndarray, grid: Grid) -> np.ndarray:
    """How much of ``mean`` is signal, (bands, X, Y, Z, C), given a sample of its ``noise``.

    A network fills a small part of the brain. Elsewhere its map's gradients are noise, which would both
    stiffen the fit and mislead it.
    """
    window_mm = max(_WINDOW_MM, 2 * float(grid.voxel_mm.max()))
    shares = []
    for band, noise_band in zip(_bands(mean, grid), _bands(noise, grid), strict=True):
        floor = _NOISE_MARGIN * np.square(noise_band[mask]).mean(axis=0)
        shares.append(np.maximum(1 - floor / (smooth(band**2, window_mm, grid.voxel_mm) + 1e-20), 0))
    return np.stack(shares)


def denoised(mean: np.ndarray, shares: np.ndarray, grid: Grid) -> np.ndarray:
    """``mean`` (X, Y, Z, C) with each band scaled by its ``signal_shares``."""
    out = np.zeros_like(mean)
    for band, share in zip(_bands(mean, grid), shares, strict=True):
        band *= share
        out += band
    return out


def _bands(volumes: np.ndarray, grid: Grid) -> Iterator[np.ndarray]:
    """Parts that add up to ``volumes`` (X, Y, Z, C), from the finest detail to the coarsest.

    Each filter leaves fewer cosines that count, and only those are carried on.
    """
    finer = carried = volumes
    waves = [np.eye(size, dtype=np.float32) for size in grid.shape]  # from what is carried to the voxels
    for wave_mm in _BAND_WAVES_MM:
        filters, narrower = [], []
        for size, voxel_mm, wide in zip(grid.shape, grid.voxel_mm, waves, strict=True):
            passed = np.exp(-((np.arange(size) * wave_mm / (2 * size * voxel_mm)) ** 4))
            kept = cosines(size, int((passed > _NEGLIGIBLE).sum()))
            onto = (kept * passed[: kept.shape[1]] / size).T @ wide
            whole = kept.shape[1] > size / 2  # too many to be worth a second product
            filters.append((kept @ onto if whole else onto).astype(np.float32))
            narrower.append(np.eye(size, dtype=np.float32) if whole else kept)
        carried, waves = along_axes(carried, filters), narrower
        coarser = carried if carried.shape == volumes.shape else along_axes(carried, waves)
        yield finer - coarser
        finer = coarser
    yield finer


def _radial_mean(power: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """``power`` (N,) as a smooth function of ``frequency`` (N,), finely resolved where that is low."""
    bins = (np.sqrt(frequency / frequency.max()) * (_SPECTRUM_BINS - 0.01)).astype(int)
    counts = np.bincount(bins)
    centres, means = (
        np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (frequency, power)
    )
    return np.exp(np.interp(frequency, centres, np.log(means + 1e-20))).astype(np.float32)
