"""Model order by minimum description length, corrected for smoothness (Li, Adali and Calhoun 2007)."""

import numpy as np

from bids_fnorm.blockwise import Mapped, Series, blocks, gram, products, times
from bids_fnorm.decomposition.pca import leading_eigenpairs
from bids_fnorm.errors import DataError
from bids_fnorm.grid import unmask

_WHITE_ENTROPY_RATE = 1.41  # white noise has ln(2 pi e) / 2 = 1.419


def mdl_order(series: Series, mask: np.ndarray) -> int:
    """How many components ``series`` (V, T), from within ``mask`` (X, Y, Z), holds above its noise.

    Smoothing makes neighbouring voxels repeat each other, which inflates the count. So only voxels far
    enough apart to be independent are counted, as in GIFT. The answer is at least 1.

    The criterion expects equal noise in every volume, and unequal noise can only raise the count. GIFT scales
    them to unit variance, which unbalances the noise where the signal is strong; so they are also
    tried as they are, and the lower count stands.
    """
    return min(_first_minimum(lengths) for lengths in description_lengths(series, mask))


def description_lengths(series: Series, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The criterion for 1, 2, ... components of ``series`` (V, T): with volumes standardized, and without."""
    centred, covariance = _centred(series, mask[mask])
    correlation, scales = _correlation(covariance)
    eigenvalues, vectors = leading_eigenpairs(correlation, len(correlation))
    whitening = (scales[:, None] * vectors / np.sqrt(eigenvalues)).astype(np.float32)
    stride = _independent_stride(centred, whitening, eigenvalues, mask)
    lattice = np.zeros_like(mask)
    lattice[::stride, ::stride, ::stride] = True
    sparse = _centred(series, lattice[mask])[1] if stride > 1 else covariance
    samples, rank = round(series.shape[0] / stride**3), len(eigenvalues)
    return _criterion(_correlation(sparse)[0], rank, samples), _criterion(sparse, rank, samples)


def _first_minimum(lengths: np.ndarray) -> int:
    rises = np.flatnonzero(np.diff(lengths) > 0)
    return int(rises[0] + 1) if rises.size else max(len(lengths), 1)


def _centred(series: Series, chosen: np.ndarray) -> tuple[Series, np.ndarray]:
    """The ``chosen`` (V,) voxels less their mean in each volume, with zeros for the others; and its covariance."""
    weights = chosen[:, None].astype(np.float32)
    means = (products(series, weights).T / chosen.sum()).astype(np.float32)
    if not np.isfinite(means).all():
        raise DataError("The series has missing or infinite values inside the mask. Mask them out.")
    centred = Mapped(lambda block, weight: (block - means) * weight, series, weights)
    covariance = gram(centred) / (chosen.sum() - 1)
    if not covariance.any():
        raise DataError("The series does not vary inside the mask. Check the image and its mask.")
    return centred, covariance


def _correlation(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations (T, T), and the factors (T,) that give unit variance."""
    spreads = np.sqrt(np.diagonal(covariance))
    scales = 1 / np.where(spreads > 0, spreads, np.inf)
    return covariance * np.outer(scales, scales), scales


def _criterion(covariance: np.ndarray, rank: int, samples: int) -> np.ndarray:
    values = leading_eigenpairs(covariance, rank)[0]
    values = values / _noise_spectrum(len(values), samples)
    order = np.arange(1, len(values))
    rest = len(values) - order
    log_means = np.cumsum(np.log(values[:0:-1]))[::-1] / rest
    means = np.cumsum(values[:0:-1])[::-1] / rest
    parameters = 1 + order * (2 * len(values) - order + 1) / 2
    return -samples / 2 * rest * (log_means - np.log(means)) + parameters * np.log(samples) / 2


def _independent_stride(
    series: Series, whitening: np.ndarray, eigenvalues: np.ndarray, mask: np.ndarray
) -> int:
    """The step in voxels at which the noise among the components ``series @ whitening`` (V, K) looks white."""
    fourth = (np.square(np.square(block @ whitening)).sum(axis=0, dtype=float) for _, block in blocks(series))
    kurtosis = sum(fourth) / series.shape[0] - 3
    noise = np.flatnonzero((eigenvalues <= eigenvalues.mean()) & (kurtosis < 0.3))
    if not noise.size:
        noise = np.arange(len(eigenvalues))[-12:]
    elif noise.size > 12:
        middle = noise.size // 2
        noise = noise[np.r_[:4, middle - 2 : middle + 2, -4:0]]
    largest = max(int((series.shape[0] / len(eigenvalues)) ** (1 / 3)), 1)

    def stride(volume: np.ndarray) -> int:
        white = (s for s in range(1, largest) if _entropy_rate(volume[::s, ::s, ::s]) > _WHITE_ENTROPY_RATE)
        return next(white, largest)

    return int(
        np.median([stride(unmask(values, mask)) for values in times(series, whitening[:, noise]).T]) + 0.5
    )


def _entropy_rate(volume: np.ndarray) -> float:
    """Of a Gaussian field, from its spectrum; the autocorrelation is tapered by a Parzen window."""
    from scipy import fft

    padded = [2 * size - 1 for size in volume.shape]
    power = np.abs(fft.rfftn(volume / (volume.std() or 1), padded)) ** 2
    correlation = fft.irfftn(power, padded)
    for axis, size in enumerate(volume.shape):
        lags = np.minimum(np.arange(padded[axis]), padded[axis] - np.arange(padded[axis]))
        reach = np.minimum(lags / (np.ceil(size / 10) + 0.5), 1)
        window = np.where(reach <= 0.5, 1 - 6 * reach**2 * (1 - reach), 2 * (1 - reach) ** 3)
        correlation *= np.expand_dims(window / (size - lags), [a for a in range(3) if a != axis])
    spectrum = np.maximum(np.abs(fft.fftn(correlation)), 1e-4)
    return float(np.log(2 * np.pi * np.e) / 2 + np.log(spectrum).sum() / (2 * spectrum.sum()))


def _noise_spectrum(count: int, samples: int) -> np.ndarray:
    """Eigenvalues (count,) expected of white noise, largest first: Marchenko-Pastur quantiles."""
    root = np.sqrt(min(count / samples, 0.99))
    values = np.linspace((1 - root) ** 2, (1 + root) ** 2, 5 * count)
    cumulative = np.cumsum(np.sqrt(np.abs((values - values[0]) * (values[-1] - values))) / values)
    wanted = np.arange(count, 0, -1) / count
    return values[np.abs(cumulative / cumulative[-1] - wanted[:, None]).argmin(axis=1)]
