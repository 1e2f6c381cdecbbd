"""A subject's network maps for alignment and for scoring: dual regression, made steady."""

import numpy as np

from bids_fnorm.blockwise import Series, products, times
from bids_fnorm.correlation import standardized_columns

# Against a variance of 1 for each course. Short runs make courses collinear, and plain regression noisy.
_RIDGE = 0.5
_VOLUMES_AN_ARTEFACT = 5  # a shorter series cannot spare the degrees of freedom


def network_courses(series: Series, networks: np.ndarray, sums: np.ndarray | None = None) -> np.ndarray:
    """Regress each volume of ``series`` (V, T) on ``networks`` (V, C), perhaps from their ``sums``. Returns (T, C)."""
    sums = network_sums(series, networks) if sums is None else sums
    return sums[:, :-1] @ _inverse(networks - networks.mean(axis=0))


def network_sums(series: Series, networks: np.ndarray) -> np.ndarray:
    """For each volume of ``series`` (V, T), its products with the centred ``networks`` (V, C) and its mean."""
    weights = np.full((len(networks), networks.shape[1] + 1), 1 / len(networks), np.float32)
    np.subtract(networks, networks.mean(axis=0), out=weights[:, :-1])
    return products(series, weights)


def network_maps(
    series: Series,
    networks: np.ndarray,
    volumes: int | None = None,
    artefacts: np.ndarray | None = None,
    sums: np.ndarray | None = None,
) -> np.ndarray:
    """Maps (V, C) of the group's ``networks`` (V, C) in a cleaned ``series`` (V, T), global signal removed.

    ``series`` may be compressed in time, from ``volumes`` volumes. With unit variance in each voxel, the
    maps are on the scale of correlations. The components that ``artefacts`` (C,) marks are first taken out of
    the series from which the others are mapped; in a short series, only the strongest of them.
    ``sums`` (T, C + 1) are the ``network_sums``, if they are known.
    """
    volumes = volumes or series.shape[1]
    sums = network_sums(series, networks) if sums is None else sums
    networks = networks - networks.mean(axis=0)
    maps = times(series, _weights(sums, networks, volumes))
    if artefacts is not None and 0 < artefacts.sum() < len(artefacts) and volumes >= _VOLUMES_AN_ARTEFACT:
        # The group's map of a vessel misses a person's own, so its course is read at their own peaks.
        peaks = np.square(np.square(np.maximum(maps, 0)))
        strongest = np.argsort(-peaks.sum(axis=0) * artefacts)[: artefacts.sum()]
        removed = np.isin(np.arange(len(artefacts)), strongest[: volumes // _VOLUMES_AN_ARTEFACT])
        basis = np.linalg.qr(products(series, peaks[:, removed]))[0]
        without = (sums - basis @ (basis.T @ sums))[:, np.append(~removed, True)]
        maps[:, ~removed] = times(series, _weights(without, networks[:, ~removed], volumes))
    return maps


def _inverse(networks: np.ndarray) -> np.ndarray:
    return np.linalg.pinv((networks.T @ networks).astype(float), 1e-6)


def _weights(sums: np.ndarray, networks: np.ndarray, volumes: int) -> np.ndarray:
    """From a series to its maps, (T, C). ``networks`` are centred."""
    courses, whole = sums[:, :-1] @ _inverse(networks), sums[:, -1]
    # In a series whose global signal is already gone, what is left of it is rounding error.
    if whole @ whole > 1e-8 * volumes:
        courses -= np.outer(whole, whole @ courses) / (whole @ whole)
    courses /= np.linalg.norm(courses, axis=0) + 1e-30
    weights = courses @ np.linalg.inv(courses.T @ courses + _RIDGE * np.eye(courses.shape[1]))
    return weights / np.sqrt(volumes)


def _cores(networks: np.ndarray) -> np.ndarray:
    """The peaks of ``networks`` (V, C), at unit length.

    A group map's faint remainder is made of its members' own background, which is smooth and slow. It covers
    the whole brain, so a course read through it is slow whatever lies at the peaks.
    """
    peaks = np.square(np.square(np.maximum(standardized_columns(networks), 0)))
    return peaks / (np.linalg.norm(peaks, axis=0) + 1e-30)


def paired_courses(series: np.ndarray, networks: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Two readings (2, T, C) of what goes on in the core of each of ``networks`` (V, C), to judge it by.

    They come from the two colours of a chequerboard, whose thermal noise is independent.
    """
    networks = _cores(networks)
    black = np.argwhere(mask).sum(axis=1) % 2 == 0
    halves = [(networks - networks[half].mean(axis=0)) * half[:, None] for half in (black, ~black)]
    return np.stack([products(series, own) @ _inverse(own) for own in halves])
