"""Infomax ICA. Picard maximizes the same likelihood as GIFT's and FIT's gradient rules, in fewer steps."""

import logging
import warnings

import numpy as np

logger = logging.getLogger(__name__)

TOLERANCE = 1e-6
_MAX_ITERATIONS = 500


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

    def log_lik(self, sources: np.ndarray) -> np.ndarray:
        size = np.abs(sources)
        return size + 2 * np.log(1 + np.exp(-size))

    def score_and_der(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score = np.tanh(sources / 2)
        return score, (1 - score * score) / 2
