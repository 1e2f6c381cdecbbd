"""A subject's map as a recipe over their runs: a mean by fixed effects, or a regression on such means.

Either comes down to weights on each run's betas, so the variance is exact even where inputs share a run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_fnorm.statistics import contrasts
from bids_fnorm.statistics.glm import RunFit

Weights = dict[str, float]
Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Mean:
    """The mean over the ``runs`` of these names of a contrast, whose ``rows`` weigh regressors by name."""

    runs: tuple[str, ...]
    rows: tuple[Weights, ...]


@dataclass(frozen=True)
class Regression:
    """The contrast ``weights`` (Q, P) in a regression of N one-row ``inputs`` on ``matrix`` (N, P).

    Each input is weighted by its precision in the typical voxel.
    """

    inputs: tuple["Mean | Regression", ...]
    matrix: Matrix
    weights: Matrix


Estimate = Mean | Regression


@dataclass(frozen=True, eq=False)
class Weighting:
    """By a run's position, weights (Q, K) on its betas; and for a mean, its share, which multiplies them."""

    matrices: dict[int, np.ndarray]
    shares: dict[int, float] | None = None

    def scaled(self, position: int) -> np.ndarray:
        """A run's weights (Q, K), share included."""
        return self.matrices[position] * (self.shares[position] if self.shares else 1)

    def factors(self, fits: Sequence[RunFit]) -> dict[int, np.ndarray]:
        """Each run's factor (V,). Where a run is constant, a mean does without it and a regression is 0."""
        if self.shares:
            return contrasts.at_voxels(fits, self.shares)
        live = np.all([fits[position].noise > 0 for position in self.matrices], axis=0)
        return dict.fromkeys(self.matrices, live.astype(float))


def regression(inputs: Sequence[Estimate], matrix: np.ndarray, weights: np.ndarray) -> Estimate:
    """The contrast ``weights`` (Q, P) of ``inputs`` on ``matrix`` (N, P), as a ``Mean`` where it is one."""
    if matrix.shape[1] == weights.size == 1 and (matrix == 1).all() and (weights == 1).all():
        return mean_of(inputs)
    return Regression(tuple(inputs), _frozen(matrix), _frozen(weights))


def mean_of(estimates: Sequence[Estimate]) -> Estimate:
    """The mean by fixed effects of ``estimates`` that have as many rows as each other."""
    first, plain = estimates[0], [one for one in estimates if isinstance(one, Mean)]
    if len(estimates) == 1:
        return first
    if len(plain) == len(estimates) and all(one.rows == plain[0].rows for one in plain):
        return Mean(tuple(sorted({run for one in plain for run in one.runs})), plain[0].rows)
    rows = [row for one in estimates for row in _rows(one)]
    each = np.eye(len(rows) // len(estimates))
    return Regression(tuple(rows), _frozen(np.tile(each, (len(estimates), 1))), _frozen(each))


def means(estimate: Estimate) -> list[Mean]:
    """The means over runs that an estimate rests on."""
    return (
        [estimate] if isinstance(estimate, Mean) else [mean for one in estimate.inputs for mean in means(one)]
    )


def solved(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Least squares' weights (Q, N) on the rows of ``matrix`` (N, P); None if ``weights`` are not estimable."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    matrix, weights = matrix / norms, weights / norms
    solution = weights @ np.linalg.pinv(matrix, 1e-8)
    exact = np.abs(solution @ matrix - weights) <= 1e-6 * np.abs(weights).max(axis=1, keepdims=True)
    return solution if exact.all() else None


def weigh(estimate: Estimate, fits: Mapping[str, RunFit]) -> Weighting | None:
    """The weights of an ``estimate`` on the ``fits`` of runs by name, or None if they cannot give it."""
    ordered = list(fits.values())
    if isinstance(estimate, Regression):
        return _regressed(estimate, fits)
    rows = [contrasts.estimable(ordered, row) for row in estimate.rows]
    usable = [n for n, name in enumerate(fits) if name in estimate.runs and all(n in row for row in rows)]
    matrices = _independent({n: np.array([row[n] for row in rows]) for n in usable})
    shares = contrasts.shares_of(ordered, matrices)
    return Weighting({n: matrices[n] for n in shares}, shares) if shares else None


def maps_of(weighting: Weighting, fits: Sequence[RunFit], test: str = "t") -> dict[str, np.ndarray]:
    """The maps (V,) of a "t" or an "F" ``test``, by their stat, and its degrees of freedom as "dof"."""
    factors = weighting.factors(fits)
    if test == "F":
        return dict(zip(("F", "z", "dof"), contrasts.f_maps(fits, weighting.matrices, factors), strict=True))
    vectors = {position: matrix[0] for position, matrix in weighting.matrices.items()}
    stats = ("effect", "variance", "t", "z", "dof")
    maps = dict(zip(stats, contrasts.t_maps(fits, vectors, factors), strict=True))
    amplitude = contrasts.amplitude(fits, vectors, weighting.shares) if weighting.shares else None
    return maps if amplitude is None else maps | {"amplitude": amplitude}


def _regressed(estimate: Regression, fits: Mapping[str, RunFit]) -> Weighting | None:
    ordered = list(fits.values())
    inputs = {row: found for row, one in enumerate(estimate.inputs) if (found := weigh(one, fits))}
    if not inputs:
        return None
    variances = [
        sum(contrasts.typical_variance(ordered[n], one.scaled(n)) for n in one.matrices)
        for one in inputs.values()
    ]
    roots = np.array(variances) ** -0.5
    solution = solved(np.array(estimate.matrix)[list(inputs)] * roots[:, None], np.array(estimate.weights))
    if solution is None:
        return None
    solution *= roots
    sums: dict[int, np.ndarray] = {}
    for column, one in zip(solution.T, inputs.values(), strict=True):
        for n in one.matrices:
            sums[n] = sums.get(n, 0) + column[:, None] * one.scaled(n)
    largest = np.abs(solution).max() * max(
        np.abs(m).max() for one in inputs.values() for m in one.matrices.values()
    )
    matrices = {n: sums[n] for n in sorted(sums) if np.abs(sums[n]).max() > 1e-10 * largest}
    contrasts.require_one_unit([ordered[n] for n in matrices])
    return Weighting(_independent(matrices)) if matrices else None


def _independent(matrices: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """The runs' weights without the rows that earlier rows add up to."""
    if not matrices:
        return {}
    whole, kept = np.hstack(list(matrices.values())), list[int]()
    whole = whole / np.linalg.norm(whole, axis=1, keepdims=True).clip(1e-300)
    for row in range(len(whole)):
        if np.linalg.matrix_rank(whole[[*kept, row]], 1e-8) > len(kept):
            kept.append(row)
    return {n: matrix[kept] for n, matrix in matrices.items()}


def _rows(estimate: Estimate) -> list[Estimate]:
    if isinstance(estimate, Mean):
        return [Mean(estimate.runs, (row,)) for row in estimate.rows]
    return [Regression(estimate.inputs, estimate.matrix, (row,)) for row in estimate.weights]


def _frozen(matrix: np.ndarray) -> Matrix:
    # Rounded, since a step's id is made from these and must be the same on every machine.
    return tuple(tuple(float(f"{value:.12g}") + 0.0 for value in row) for row in matrix)
