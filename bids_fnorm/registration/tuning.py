"""The choice of regularization: fit on part of the data, and predict another part."""

from dataclasses import dataclass, replace

import numpy as np

from bids_fnorm.correlation import column_products
from bids_fnorm.registration import kernels
from bids_fnorm.registration.diffeo import Fit, Pair
from bids_fnorm.registration.noise import from_spectra, whitened
from bids_fnorm.registration.velocity import Prior
from bids_fnorm.registration.warp import Warp

WEIGHTS = (64.0, 12.0, 4.0, 1.5, 0.6, 0.2)
LENGTHS_MM = (14.0, 8.0, 24.0)
PRIORS = tuple(Prior(weight, length) for weight in WEIGHTS for length in LENGTHS_MM)
DCT_WEIGHTS = (100.0, 10.0, 1.0, 0.1, 0.01)

_STANDARD_ERRORS = 2.0
_NETWORK_FOLDS = 3


class HeldOut:
    """Scores warps by how well the target, carried into the subject's space, matches held-out maps.

    Each of the target's networks that ``pull`` is scored by its multiple correlation with all the maps.

    The held-out maps are never interpolated, so a warp gains nothing by blurring their noise. The median
    network counts, so that a few artefacts that passed for networks cannot buy a warp.
    """

    def __init__(self, pair: Pair) -> None:
        maps, target, _ = whitened(pair.maps, pair.target, pair.grid)
        target = target.compress(np.broadcast_to(pair.pull, target.shape[3:]), axis=3)
        self._mask = pair.own_mask & pair.target_mask
        self.voxels = np.argwhere(self._mask).astype(np.float32)
        maps, self._splines = from_spectra(maps)[self._mask], from_spectra(target, as_splines=True)
        sizes, directions = np.linalg.eigh((maps.T @ maps).astype(float))
        spanned = sizes > 1e-5 * sizes[-1]
        self._maps = maps @ (directions[:, spanned] / np.sqrt(sizes[spanned])).astype(np.float32)
        self._unwarped = self._correlation(self.voxels)

    def gain(self, in_target: np.ndarray) -> float:
        """The median rise in correlation over no warp, if ``voxels`` lie at ``in_target`` (V, 3)."""
        return float(np.median(self._correlation(in_target) - self._unwarped))

    def gain_of(self, warp: Warp) -> float:
        """The ``gain`` of a warp; NaN if it folds, since it then predicts nothing."""
        if warp.jacobian()[self._mask].min() <= 0:
            return np.nan
        return self.gain(self.voxels + warp.inverse().in_voxels()[self._mask])

    def _correlation(self, points: np.ndarray) -> np.ndarray:
        predicted = kernels.cubic(self._splines, points)
        return np.sqrt(
            np.square(self._maps.T @ predicted, dtype=float).sum(axis=0)
            / (column_products(predicted, predicted) + 1e-30)
        )


def diffeo_gains(training: Pair, testing: Pair, fold: int) -> np.ndarray:
    """The held-out gain of each of ``PRIORS``, from the maps of two halves of a subject's runs.

    The networks of ``fold`` are held out as well. A network's own lasting quirks repeat in both halves,
    and a warp that fits those does nothing for other networks, or for a task.
    """
    count = training.maps.shape[3]
    if count > 1:
        folds = min(_NETWORK_FOLDS, count)
        held = np.arange(count) % folds == fold % folds
        training, testing = replace(training, pull=~held), replace(testing, pull=held)
    fit, held_out = Fit(training), HeldOut(testing)
    quadratic, gains = fit.linearized(fit.basis.zeros()), []
    for weight in WEIGHTS:
        quadratic = fit.linearized(quadratic.solve(Prior(weight)))
        solutions = [quadratic.solve(Prior(weight, length)) for length in LENGTHS_MM]
        gains += [held_out.gain(fit.basis.flow(-solution, held_out.voxels)) for solution in solutions]
    return np.array(gains)


@dataclass(frozen=True, eq=False)
class Curve:
    """Each candidate's mean ``gain`` (K,), its ``error`` (K,), and which is ``best``; None for no warp."""

    gain: np.ndarray
    error: np.ndarray
    best: int | None


def choose(gains: np.ndarray) -> Curve:
    """From ``gains`` (subjects, K), the best candidate among those that clearly beat no warp."""
    mean, error = gains.mean(axis=0), gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    clear = mean > _STANDARD_ERRORS * error
    return Curve(mean, error, int(np.where(clear, mean, -np.inf).argmax()) if clear.any() else None)


def best_prior(curve: Curve) -> Prior | None:
    """The best of ``PRIORS``, its weight moved to the top of a parabola through its neighbours."""
    if curve.best is None:
        return None
    step, length = divmod(curve.best, len(LENGTHS_MM))
    if step in (0, len(WEIGHTS) - 1):
        return PRIORS[curve.best]
    near = slice(step - 1, step + 2)
    logs = np.log(WEIGHTS[near])
    bend, slope, _ = np.polyfit(logs, curve.gain[length :: len(LENGTHS_MM)][near], 2)
    top = np.clip(-slope / (2 * bend), logs.min(), logs.max()) if bend < 0 else logs[1]
    return Prior(float(f"{np.exp(top):.3g}"), LENGTHS_MM[length])
