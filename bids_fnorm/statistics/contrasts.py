"""First-level contrasts, averaged over runs by fixed effects, each run weighted by its precision."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.glm import RunFit
from bids_fnorm.statistics.group import two_sided_p

_BLOCK = 4096  # voxels whose covariance matrices are held at once
_KNOTS = 4096  # of the table of z


def shares_of(fits: Sequence[RunFit], matrices: Mapping[int, np.ndarray]) -> dict[int, float]:
    """Each run's share, by its position, given its weights (Q, K): its typical voxel's precision.

    One share serves all voxels. A voxel's own variance is noisy, and grows with a response that is
    modelled imperfectly, so weighting by it would inflate t and shrink the effect.
    """
    variances = {position: typical_variance(fits[position], matrix) for position, matrix in matrices.items()}
    precisions = {position: 1 / variance for position, variance in variances.items() if variance}
    return {position: precision / sum(precisions.values()) for position, precision in precisions.items()}


def t_maps(
    fits: Sequence[RunFit], vectors: Mapping[int, np.ndarray], factors: Mapping[int, np.ndarray]
) -> np.ndarray:
    """Effect, variance, t, z and degrees of freedom, (5, V), of a sum over runs.

    Each run's betas are weighed by its one of ``vectors`` (K,), times its one of ``factors`` (V,).
    """
    effect, variance, unsteadiness = np.zeros((3, len(fits[0].noise)))
    for position, share in factors.items():
        fit, vector = fits[position], vectors[position]
        effect += share * (vector @ fit.betas)
        part = share**2 * _variance(fit, vector)
        variance += part
        unsteadiness += part**2 / fit.dof
    varies = variance > 0
    dof = np.divide(variance**2, unsteadiness, out=np.zeros_like(effect), where=varies)  # Satterthwaite's
    t = np.divide(effect, np.sqrt(variance), out=np.zeros_like(effect), where=varies)
    return np.array([effect, variance, t, _z_of_t(t, np.maximum(dof, 1)), dof], np.float32)


def _z_of_t(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The z (V,) with the p of each ``t``. Where all share their ``dof``, as in one run, a fine table gives it."""
    from scipy.special import ndtri

    def exact(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
        return np.abs(ndtri(np.maximum(two_sided_p(t, dof) / 2, 1e-300)))

    used, places = dof[t != 0], np.arcsinh(np.abs(t))
    if len(used) <= _KNOTS or np.ptp(used) > 1e-6 or not np.isfinite(places).all():
        return np.sign(t) * exact(t, dof)
    step = places.max() / (_KNOTS - 1)
    table, places = exact(np.sinh(step * np.arange(_KNOTS + 1)), used[0]), places / step
    below = places.astype(int)  # the knots are even, so none is searched for
    return np.sign(t) * (table[below] + (places - below) * np.diff(table)[below])


def f_maps(
    fits: Sequence[RunFit], matrices: Mapping[int, np.ndarray], factors: Mapping[int, np.ndarray]
) -> np.ndarray:
    """F, its one-sided z and its denominator's degrees of freedom, (3, V), of Q sums over runs.

    As ``t_maps``, with ``matrices`` (Q, K) whose rows are independent.
    """
    from scipy.special import fdtrc, ndtri

    maps, rank = np.zeros((3, len(fits[0].noise))), len(next(iter(matrices.values())))
    by_model = {n: matrices[n] @ fits[n].covariances @ matrices[n].T for n in factors}
    live = np.flatnonzero(np.any([factors[n] * fits[n].noise != 0 for n in factors], axis=0))
    for start in range(0, len(live), _BLOCK):
        at = live[start : start + _BLOCK]
        effect = np.sum([factors[n][at] * (matrices[n] @ fits[n].betas[:, at]) for n in factors], axis=0)
        parts = {
            n: (factors[n][at] ** 2 * fits[n].noise[at])[:, None, None] * by_model[n][fits[n].bins[at]]
            for n in factors
        }
        precision = np.linalg.inv(np.sum(list(parts.values()), axis=0))
        f = np.einsum("qv,vqr,rv->v", effect, precision, effect) / rank
        # Satterthwaite's, from each run's share of the variance.
        dof = 1 / sum((np.einsum("vqr,vrq->v", precision, parts[n]) / rank) ** 2 / fits[n].dof for n in parts)
        maps[:, at] = f, -ndtri(fdtrc(rank, dof, f.clip(0)).clip(1e-300, 1 - 1e-16)), dof
    return maps.astype(np.float32)


def typical_variance(fit: RunFit, matrix: np.ndarray) -> float:
    """The median voxel's variance of the weights ``matrix`` (Q, K); over Q directions, the geometric mean."""
    spreads = np.exp(np.linalg.slogdet(matrix @ fit.covariances @ matrix.T)[1] / len(matrix))
    variance = fit.noise * spreads[fit.bins]
    return float(np.median(variance[variance > 0])) if variance.any() else 0.0


def amplitude(
    fits: Sequence[RunFit], vectors: Mapping[int, np.ndarray], shares: Mapping[int, float]
) -> np.ndarray | None:
    """The mean over runs, (V,), of their ``vectors`` (K,) of amplitudes, each corrected for its own latency.

    None if no run can tell each weighted condition and its derivative from the other columns.
    """
    shares = {n: share for n, share in shares.items() if fits[n].has_amplitude[vectors[n] != 0].all()}
    if not shares:
        return None
    parts = [share * (vectors[n] @ fits[n].amplitudes) for n, share in at_voxels(fits, shares).items()]
    return np.sum(parts, axis=0).astype(np.float32)


def _variance(fit: RunFit, vector: np.ndarray) -> np.ndarray:
    return fit.noise * (fit.covariances @ vector @ vector)[fit.bins]


def at_voxels(fits: Sequence[RunFit], shares: Mapping[int, float]) -> dict[int, np.ndarray]:
    """Each run's share (V,) among the runs in which the voxel varies."""
    live = {position: share * (fits[position].noise > 0) for position, share in shares.items()}
    total = np.maximum(np.sum(list(live.values()), axis=0), 1e-300)
    return {position: share / total for position, share in live.items()}


def estimable(fits: Sequence[RunFit], weights: Mapping[str, float]) -> dict[int, np.ndarray]:
    """The weights as a vector (K,) for each run that can estimate them, by the run's position."""
    needed = {name: weight for name, weight in weights.items() if weight}
    vectors = {}
    for position, fit in enumerate(fits):
        if needed and needed.keys() <= fit.conditions.keys():
            vector = np.zeros(len(fit.betas))
            vector[[fit.conditions[name] for name in needed]] = list(needed.values())
            if (np.abs(vector @ fit.aliases) <= 1e-6 * np.abs(vector).max()).all():
                vectors[position] = vector
    require_one_unit([fits[position] for position in vectors])
    return vectors


def require_one_unit(fits: Sequence[RunFit]) -> None:
    """Refuse to combine effects in percent with others."""
    if len({fit.percent for fit in fits}) > 1:
        raise DataError(
            "Some runs of one task have had their mean removed and others have not, so their effects "
            "are in different units. Preprocess them alike."
        )
