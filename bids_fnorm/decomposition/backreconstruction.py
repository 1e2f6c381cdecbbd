"""One subject's maps (C, V) and time courses (T, C) of the group's components."""

import numpy as np

from bids_fnorm.correlation import standardized
from bids_fnorm.decomposition.icasso import GroupICA
from bids_fnorm.decomposition.pca import GroupPCA, Reduction
from bids_fnorm.decomposition.subject_maps import network_courses
from bids_fnorm.errors import DataError, TooFewDimensions

_GAUSSIAN_LOG_COSH = 0.3745672075  # the mean of log cosh over a standard normal


def back_reconstruct(
    method: str, reduction: Reduction, pca: GroupPCA, ica: GroupICA
) -> tuple[np.ndarray, np.ndarray]:
    """Maps (C, V) and courses (T, C) by "gica3", "gica", "dual-regression" or "gig-ica".

    The subject need not have been in ``pca``. GICA3's maps add up to the group's over those who were.
    """
    if method in ("dual-regression", "gig-ica"):
        return from_references(method, reduction, ica.maps)
    if method not in ("gica3", "gica"):
        raise ValueError(f"unknown back-reconstruction {method!r}")
    _require_dimensions(reduction, len(ica.maps))
    own = reduction.whitened
    # This subject's block of the group's dewhitening matrix, (K, C), recovered by projection.
    block = (own @ pca.whitened.T).astype(float) / (own.shape[1] - 1)
    unmixing = ica.unmixing @ ((block / pca.eigenvalues).T if method == "gica3" else np.linalg.pinv(block))
    courses = reduction.dewhitening @ np.linalg.pinv(unmixing)
    return unmixing.astype(np.float32) @ own, courses.astype(np.float32)


def from_references(
    method: str, reduction: Reduction, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Maps (C, V) and courses (T, C) by "dual-regression" or "gig-ica" from ``references`` (C, V)."""
    own, dewhitening = reduction.whitened, reduction.dewhitening
    if method == "gig-ica":
        unmixing = _guided_unmixing(own, references)
        return unmixing @ own, dewhitening @ unmixing.T
    if method != "dual-regression":
        raise ValueError(f"{method!r} needs the group's PCA, not only its maps")
    _require_dimensions(reduction, len(references))
    courses = dewhitening @ network_courses(own.T, references.T).astype(np.float32)
    return (_temporal_inverse(courses) @ dewhitening) @ own, courses


def _require_dimensions(reduction: Reduction, components: int) -> None:
    if len(reduction.whitened) < components:
        raise TooFewDimensions(
            f"A subject's data have {len(reduction.whitened)} dimensions, too few to tell {components} "
            "components apart. Lower --n-components, or raise --subject-components if the run is long enough."
        )


def _temporal_inverse(courses: np.ndarray) -> np.ndarray:
    return np.linalg.pinv((courses - courses.mean(axis=0)).astype(float), 1e-6).astype(np.float32)


def _guided_unmixing(whitened: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Unit rows (C, K), each climbed from its reference's projection on ``whitened`` (K, V)."""
    projections = (standardized(references) @ whitened.T).astype(float) / whitened.shape[1]
    if not np.linalg.norm(projections, axis=1).all():
        raise DataError("A reference map is constant inside the mask. Check that it is in the runs' space.")
    return np.array([_climb(whitened, projection) for projection in projections], np.float32)


def _climb(whitened: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """Maximize squashed negentropy plus the correlation with the reference, by GIFT's rule for steps."""

    def excess(weights: np.ndarray) -> tuple[float, np.ndarray]:
        source = weights.astype(np.float32) @ whitened
        size = np.abs(source)
        log_cosh = (size + np.log(1 + np.exp(-2 * size))).mean(dtype=float) - np.log(2)
        return float(log_cosh - _GAUSSIAN_LOG_COSH), source

    def objective(weights: np.ndarray, gap: float) -> float:
        return float(np.arctan(balance * gap**2) / np.pi + weights @ projection / 2)

    def slope(gap: float, source: np.ndarray) -> np.ndarray:
        factor = 2 * balance * gap / np.pi / (1 + (balance * gap**2) ** 2)
        return factor * (whitened @ np.tanh(source)) / len(source) + projection / 2

    weights = projection / np.linalg.norm(projection)
    gap, source = excess(weights)
    balance = np.tan(np.pi * (weights @ projection) / 2) / max(gap**2, 1e-12)  # both terms start equal
    value, gradient, step = objective(weights, gap), slope(gap, source), 1.0
    for _ in range(100):
        length = np.linalg.norm(gradient)
        tried = weights + step * gradient / length
        tried /= np.linalg.norm(tried)
        gap, source = excess(tried)
        reached, settled = objective(tried, gap), np.sum((tried - weights) ** 2) < 1e-5
        if reached >= value + 0.02 * step * length:
            weights, value, gradient = tried, reached, slope(gap, source)
        else:
            step /= 2
        if settled:
            break
    return weights
