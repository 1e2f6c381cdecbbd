"""Infomax ICA. Picard maximizes the same likelihood as GIFT's and FIT's gradient rules, in fewer steps."""

import logging
import warnings

import numpy as np

from bids_fnorm.compiled import kernel

logger = logging.getLogger(__name__)

TOLERANCE = 1e-6
_MAX_ITERATIONS = 500
_FACTORS = 512  # of at most 2 each, so that their product is finite


def infomax(
    whitened: np.ndarray,
    seed: int,
    extended: bool = False,
    start: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
) -> np.ndarray:
    """The unmixing matrix (C, C) that makes the rows of ``whitened`` (C, V) independent.

    The ``extended`` rule also separates sub-Gaussian sources. The search begins at ``start`` (C, C), or
    else at a rotation drawn from ``seed``, and ends when no relative gradient exceeds ``tolerance``.
    """
    from picard import picard

    if start is None:
        start = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(whitened),) * 2))[0]
    data = np.array(whitened, float, order="C")
    data -= data.mean(axis=1, keepdims=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Picard did not converge")  # logged below instead
        _, unmixing, _, iterations = picard(
            data,
            fun="tanh" if extended else _Logistic(),
            ortho=False,
            extended=extended,
            whiten=False,
            centering=False,
            check_fun=False,
            w_init=start,
            tol=tolerance,
            max_iter=_MAX_ITERATIONS,
            return_n_iter=True,
        )
    if iterations == _MAX_ITERATIONS - 1 and tolerance <= TOLERANCE:
        logger.warning(
            "ICA had not converged after %d iterations, so its weaker components may be mixtures. "
            "Fewer components usually converge.",
            _MAX_ITERATIONS,
        )
    return unmixing


class _Logistic:
    """Bell and Sejnowski's logistic density, in the form that Picard asks for."""

    def log_lik(self, sources: np.ndarray) -> float:
        """Picard takes the mean of this, so it may be the mean already."""
        return _total_loss(sources.ravel()) / sources.size

    def score_and_der(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score, slope = _scores(sources.ravel())
        return score.reshape(sources.shape), slope.reshape(sources.shape)


@kernel
def _total_loss(sources: np.ndarray) -> float:
    """The sum of ``|y| + 2 log(1 + exp(-|y|))``, with one logarithm for a product of many factors."""
    total = 0.0
    for first in range(0, len(sources), _FACTORS):
        some, sizes, product = sources[first : first + _FACTORS], 0.0, 1.0
        for i in range(len(some)):
            sizes += abs(some[i])
            product *= 1 + _decay(abs(some[i]))
        total += sizes + 2 * np.log(product)
    return total


@kernel
def _scores(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``tanh(y / 2)`` and its derivative."""
    score, slope = np.empty_like(sources), np.empty_like(sources)
    for i in range(len(sources)):
        decay = _decay(abs(sources[i]))
        value = np.copysign((1 - decay) / (1 + decay), sources[i])
        score[i], slope[i] = value, (1 - value * value) / 2
    return score, slope


@kernel
def _decay(size: float) -> float:
    """``exp(-size)`` to within 1e-13, by Taylor's series and squaring: the library's cannot be vectorized."""
    x, value = (size if size < 40 else 40.0) / -128, 1.0
    for order in range(7, 0, -1):
        value = 1 + x / order * value
    for _ in range(7):
        value *= value
    return value
