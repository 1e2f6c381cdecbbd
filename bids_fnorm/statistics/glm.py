"""One run's first-level linear model, with ARMA(1,1) noise."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.blockwise import Series, blocks
from bids_fnorm.compiled import kernel
from bids_fnorm.errors import DataError
from bids_fnorm.statistics.design import Design
from bids_fnorm.statistics.serial_noise import (
    WHITE,
    Bands,
    Whitener,
    choose_models,
    excess_power,
    is_low_passed,
    sample_step,
)

_BLOCK = 1056  # voxels at a time; rows of a power of two would compete for the same lines of the cache
_MODEL_COLUMNS = 256  # whitened at a time, in float64
_VISIBLE = 0.1  # share of its height that a response must reach in a kept volume to be estimated


@dataclass(frozen=True, eq=False)
class RunFit:
    """What contrasts need from one run, for K conditions and V voxels.

    ``betas`` and derivative-corrected ``amplitudes`` are (K, V), for a unit of the regressor, and in percent
    of the voxel's mean if ``percent``. ``noise`` (V,) is the noise's variance, 0 where the voxel is constant.
    Voxel v has the row ``models[bins[v]]`` of ``serial_noise.MODELS``, and its betas have covariance
    ``noise[v] * covariances[bins[v]]``. Weights w are estimable if ``w @ aliases`` is 0.
    ``conditions`` holds only those that show in the kept volumes. A ``low_passed`` run was not whitened.
    """

    conditions: dict[str, int]
    betas: np.ndarray
    amplitudes: np.ndarray
    has_amplitude: np.ndarray
    noise: np.ndarray
    models: np.ndarray
    bins: np.ndarray
    covariances: np.ndarray
    aliases: np.ndarray
    dof: int
    percent: bool
    low_passed: bool


def fit_run(series: Series, design: Design, keep: np.ndarray | None = None) -> RunFit:
    """Fit ``design`` to the volumes of ``series`` (V, T) that ``keep`` (T,) marks, in two passes over its voxels.

    Each voxel's autocorrelation comes from its least-squares residuals, and decays across censored volumes
    as it would have through them. Effects are in percent unless the data have had their mean removed.
    """
    voxels, volumes = series.shape
    if volumes != len(design.matrix):
        raise DataError(f"The design has {len(design.matrix)} rows for {volumes} volumes.")
    kept = np.arange(volumes) if keep is None else np.flatnonzero(keep)
    count = len(design.conditions)
    basis, to_betas, aliases = _decompose(design.matrix[kept], count)
    dof = len(kept) - basis.shape[1]
    if dof < 1:
        raise DataError(
            f"{len(kept)} volumes are too few for a model of {design.matrix.shape[1]} columns. "
            "Use fewer confounds (--confounds) or conditions."
        )
    canonical, latency, nuisance = design.matrix[kept, :count], design.latency[kept], design.nuisance[kept]
    wide_basis, to_pairs, wide_aliases = _decompose(np.hstack([canonical, latency, nuisance]), 2 * count)

    bands = Bands(kept, basis)
    sample, means, spreads, power = _first_pass(series, kept, basis, bands)
    # Whitening would weight most the frequencies that a filter took the response from, and shrink the effects.
    low_passed = is_low_passed(sample, kept)
    chosen = np.full(voxels, WHITE) if low_passed else choose_models(power, bands)
    excess = excess_power(power, bands, chosen)
    models, bins = np.unique(chosen, return_inverse=True)
    whitener, rank = Whitener(kept), basis.shape[1]
    inverses, covariances = _of_models(models, whitener, basis, to_betas, bands, excess)

    estimates, pairs = np.empty((voxels, count), np.float32), np.empty((voxels, 2 * count), np.float32)
    squares = np.empty(voxels, np.float32)
    # The pairs are not whitened: the autocorrelation includes the very misfit that the derivatives take up.
    basis, readout, solver = (
        np.ascontiguousarray(matrix, np.float32)
        for matrix in (basis, to_betas.T, np.hstack([basis, wide_basis @ to_pairs.T]))
    )
    for rows, block in blocks(series, _BLOCK):
        columns = _centred(block, kept)[0]
        solved = columns.T @ solver
        weights, pairs[rows] = solved[:, :rank].copy(), solved[:, rank:]
        # Whitening only corrects the least-squares fit, so float32 loses nothing to a strong response.
        columns -= basis @ weights.T
        squares[rows] = whitener.solve(columns, chosen[rows])
        _correct(weights, squares[rows], columns.T @ basis, inverses, bins[rows])
        estimates[rows] = weights @ readout

    scale, percent = _scaling(means, spreads)
    first, second = np.split(pairs.T * scale, 2)
    visible = np.abs(canonical).max(0) > _VISIBLE * design.heights
    return RunFit(
        conditions={name: column for name, column in design.conditions.items() if visible[column]},
        betas=estimates.T * scale,
        amplitudes=_boost(first, second, canonical, latency, nuisance),
        has_amplitude=(np.abs(wide_aliases).max(1, initial=0) < 1e-6).reshape(2, count).all(0),
        noise=squares / dof * scale**2,
        models=models,
        bins=bins.astype(np.uint16),
        covariances=covariances,
        aliases=aliases,
        dof=dof,
        percent=percent,
        low_passed=low_passed,
    )


def _decompose(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis (T, r) of the columns, the map (count, r) from its coefficients to the first
    ``count`` betas, and those betas' part (count, P - r) in the unit vectors that the design sends to 0."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(matrix / norms, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((values > 1e-8 * values.max(initial=0)).sum())
    right = right / norms
    null = right[rank:] / np.linalg.norm(right[rank:], axis=1, keepdims=True)
    return left[:, :rank], right[:rank, :count].T / values[:rank], null[:, :count].T


def _first_pass(series: Series, kept: np.ndarray, basis: np.ndarray, bands: Bands) -> tuple[np.ndarray, ...]:
    """A sample (N, T) of the centred series; and each voxel's mean, SD and residual power in the ``bands`` (V, B)."""
    voxels, step, sample = series.shape[0], sample_step(series.shape[0]), []
    means, spreads = np.zeros((2, voxels), np.float32)
    power = np.empty((voxels, len(bands.counts)), np.float32)
    basis = np.ascontiguousarray(basis, np.float32)
    for rows, block in blocks(series, _BLOCK):
        columns, means[rows], spreads[rows] = _centred(block, kept)
        sample.append(columns.T[-rows.start % step :: step].copy())
        columns -= basis @ (columns.T @ basis).T
        power[rows] = bands.power(columns)
    return np.vstack(sample), means, spreads, power


def _centred(block: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ``kept`` volumes of ``block`` (B, T) less their means, as columns (T, B); those means, and the SDs.

    All are 0 where a value is not finite.
    """
    columns, means, spreads = _centre(
        np.ascontiguousarray(block, np.result_type(block, np.float32)), kept.astype(np.uintp)
    )
    if (lost := ~np.isfinite(means)).any():
        columns[:, lost] = means[lost] = spreads[lost] = 0
    return columns, means, spreads


@kernel
def _centre(raw: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    columns, firsts = np.empty((len(kept), len(raw)), np.float32), raw[:, kept[0]].copy()
    offsets, squares = np.zeros(len(raw), np.float32), np.zeros(len(raw), np.float32)
    for v in range(len(raw)):
        series, first = raw[v], firsts[v]
        for t in range(len(kept)):
            columns[t, v] = (
                series[kept[t]] - first
            )  # exact, so float32 loses nothing to large raw intensities
    for t in range(len(kept)):
        row = columns[t]
        for v in range(len(row)):
            offsets[v] += row[v]
    offsets /= np.float32(len(kept))
    for t in range(len(kept)):
        row = columns[t]
        for v in range(len(row)):
            row[v] -= offsets[v]
            squares[v] += row[v] * row[v]
    return columns, firsts + offsets, np.sqrt(squares / len(kept))


@kernel
def _correct(
    weights: np.ndarray, squares: np.ndarray, slopes: np.ndarray, inverses: np.ndarray, bins: np.ndarray
) -> None:
    """Move ``weights`` (B, r) to where the whitened ``squares`` (B,) are least, given half their ``slopes``."""
    for v in range(len(weights)):
        inverse, slope = inverses[bins[v]], slopes[v]
        for i in range(len(slope)):
            step = np.float32(0)
            for j in range(len(slope)):
                step += inverse[i, j] * slope[j]
            weights[v, i] += step
            squares[v] -= step * slope[i]
        squares[v] = max(squares[v], 0)


def _of_models(
    models: np.ndarray,
    whitener: Whitener,
    basis: np.ndarray,
    to_betas: np.ndarray,
    bands: Bands,
    excess: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``models``: the inverse (r, r) of the whitened basis's products, and the betas' covariance."""
    inverses, covariances, rank = [], [], basis.shape[1]
    for some in np.array_split(models, -(-len(models) // max(_MODEL_COLUMNS // rank, 1))):
        columns = np.ascontiguousarray(np.tile(basis, len(some)))
        whitener.whiten(columns, np.repeat(some, rank))
        white = np.ascontiguousarray(columns.T).reshape(len(some), rank, -1)
        inverse = np.linalg.inv(white @ white.swapaxes(1, 2))
        inverses.append(inverse.astype(np.float32))
        covariances.append(bands.products(to_betas @ inverse @ white, excess))
    return np.concatenate(inverses), np.concatenate(covariances)


def _scaling(means: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each voxel's factor to the units of the effects, 0 if it has no signal, and whether that is percent."""
    varies = spreads > 1e-6 * np.abs(means)  # less is the rounding left by smoothing a constant
    if not varies.any():
        return np.zeros_like(means), True
    typical = np.median(means[varies])
    if typical <= 2 * np.median(spreads[varies]):
        return varies.astype(np.float32), False
    # The floor keeps a voxel at the edge of the field of view from turning noise into huge percentages.
    return (100 * varies / np.maximum(means, 0.01 * typical)).astype(np.float32), True


def _boost(
    first: np.ndarray, second: np.ndarray, canonical: np.ndarray, latency: np.ndarray, nuisance: np.ndarray
) -> np.ndarray:
    """The size, (K, V), of the response ``first * canonical + second * latency``, in units of ``first``."""
    basis = _decompose(nuisance, 0)[0]
    canonical, latency = (columns - basis @ (basis.T @ columns) for columns in (canonical, latency))
    energy = np.maximum((canonical**2).sum(0), 1e-30)
    overlap = (canonical * latency).sum(0) / energy
    ratio = np.maximum((latency**2).sum(0) / energy - overlap**2, 0)
    along = first + overlap[:, None] * second
    return (np.sign(along) * np.sqrt(along**2 + ratio[:, None] * second**2)).astype(np.float32)
