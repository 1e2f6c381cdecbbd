"""Model order by minimum description length, corrected for smoothness (Li, Adali and Calhoun 2007)."""

import numpy as np

from bids_fnorm.correlation import standardized
from bids_fnorm.decomposition.pca import reduce_series
from bids_fnorm.grid import unmask

_WHITE_ENTROPY_RATE = 1.41  # white noise has ln(2 pi e) / 2 = 1.419


def mdl_order(series: np.ndarray, mask: np.ndarray) -> int:
    """How many components ``series`` (T, V), from within ``mask`` (X, Y, Z), holds above its noise.

    Smoothing makes neighbouring voxels repeat each other, which inflates the count. So only voxels far
    enough apart to be independent are counted, as in GIFT. The answer is at least 1.

    The criterion expects equal noise in every row, and unequal noise can only raise the count. GIFT scales
    rows to unit variance, which unbalances the noise where the signal is strong; so the rows are also
    tried as they are, and the lower count stands.
    """
    return min(_first_minimum(lengths) for lengths in description_lengths(series, mask))


def description_lengths(series: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The criterion for 1, 2, ... components of ``series`` (T, V): with rows standardized, and without."""
    reduction = reduce_series(standardized(series), len(series))
    stride = _independent_stride(reduction.whitened, reduction.eigenvalues, mask)
    lattice = np.zeros_like(mask)
    lattice[::stride, ::stride, ::stride] = True
    sparse = series[:, lattice[mask]]
    samples, rank = round(series.shape[1] / stride**3), len(reduction.eigenvalues)
    return _criterion(standardized(sparse), rank, samples), _criterion(sparse, rank, samples)


def _first_minimum(lengths: np.ndarray) -> int:
    rises = np.flatnonzero(np.diff(lengths) > 0)
    return int(rises[0] + 1) if rises.size else max(len(lengths), 1)


def _criterion(series: np.ndarray, rank: int, samples: int) -> np.ndarray:
    values = reduce_series(series, rank).eigenvalues
    values = values / _noise_spectrum(len(values), samples)
    order = np.arange(1, len(values))
    rest = len(values) - order
    log_means = np.cumsum(np.log(values[:0:-1]))[::-1] / rest
    means = np.cumsum(values[:0:-1])[::-1] / rest
    parameters = 1 + order * (2 * len(values) - order + 1) / 2
    return -samples / 2 * rest * (log_means - np.log(means)) + parameters * np.log(samples) / 2


def _independent_stride(components: np.ndarray, eigenvalues: np.ndarray, mask: np.ndarray) -> int:
    """The step in voxels at which the noise among ``components`` (K, V) looks white."""
    kurtosis = np.array([np.square(np.square(row)).mean() - 3 for row in components])
    noise = np.flatnonzero((eigenvalues <= eigenvalues.mean()) & (kurtosis < 0.3))
    if not noise.size:
        noise = np.arange(len(components))[-12:]
    elif noise.size > 12:
        middle = noise.size // 2
        noise = noise[np.r_[:4, middle - 2 : middle + 2, -4:0]]
    largest = max(int((components.shape[1] / len(components)) ** (1 / 3)), 1)

    def stride(volume: np.ndarray) -> int:
        white = (s for s in range(1, largest) if _entropy_rate(volume[::s, ::s, ::s]) > _WHITE_ENTROPY_RATE)
        return next(white, largest)

    return int(np.median([stride(unmask(components[index], mask)) for index in noise]) + 0.5)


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
