"""Joint ICA of several features a subject (Calhoun et al., 2006), as the Fusion ICA Toolbox computes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bids_fnorm.blockwise import Mapped, Series, gram, times
from bids_fnorm.correlation import positive_skew, standardized
from bids_fnorm.decomposition.infomax import infomax
from bids_fnorm.decomposition.matching import pairing
from bids_fnorm.decomposition.order import mdl_order
from bids_fnorm.decomposition.pca import leading_eigenpairs
from bids_fnorm.errors import DataError

MIN_COMPONENTS = 2


@dataclass(frozen=True, eq=False)
class JointICA:
    """Feature f of the N subjects, as (N, V_f), is about ``norms[f] * loadings @ maps[f]``.

    ``loadings`` is (N, C). ``maps`` holds one (C, V_f) for each feature; side by side, each component has
    unit variance.
    """

    loadings: np.ndarray
    maps: tuple[np.ndarray, ...]
    norms: np.ndarray

    def z_maps(self) -> list[np.ndarray]:
        """Each feature's part of each component, (C, V_f), less its mean and over its SD."""
        return [standardized(part) for part in self.maps]

    def rearranged(self, order: np.ndarray, signs: np.ndarray) -> "JointICA":
        """The components ``order`` (C,), each then multiplied by its one of ``signs`` (C,)."""
        maps = tuple(part[order] * signs[:, None].astype(np.float32) for part in self.maps)
        return JointICA(self.loadings[:, order] * signs, maps, self.norms)


def joint_order(features: Iterable[Series], mask: np.ndarray) -> int:
    """The largest MDL order among ``features``, each (V, N) within ``mask``, and at least 2."""
    return max(MIN_COMPONENTS, *(mdl_order(feature, mask) for feature in features))


def joint_ica(features: Sequence[Series], order: int, seed: int = 0, extended: bool = True) -> JointICA:
    """Decompose ``features``, each (V_f, N), into ``order`` components, by falling share of the data.

    Features get equal mean square. No mean is removed, so the group's mean activation stays in, and each
    component has the sign that makes its mean loading positive.
    """
    grams = np.array([gram(Mapped(lambda block: block.astype(float), feature)) for feature in features])
    norms = np.sqrt(np.einsum("fnn->f", grams) / [np.prod(feature.shape) for feature in features])
    if not (np.isfinite(norms) & (norms > 0)).all():
        raise DataError(
            "A feature of the joint ICA is all zeros or has missing values. Mask or leave it out."
        )
    widths = [feature.shape[0] for feature in features]
    eigenvalues, vectors = leading_eigenpairs(np.tensordot(norms**-2, grams, 1) / (sum(widths) - 1), order)
    if len(eigenvalues) < order:
        raise DataError(
            f"The features of these {len(vectors)} subjects span {len(eigenvalues)} dimensions, too few for "
            f"{order} joint components. Lower --jica-components."
        )
    whitening = vectors / np.sqrt(eigenvalues)
    whitened = np.hstack([times(x, whitening / n).T for n, x in zip(norms, features, strict=True)])
    whitened, vectors = _fix_signs(whitened, vectors)
    unmixing = infomax(whitened, seed, extended)
    sources = unmixing @ whitened
    spreads = sources.std(axis=1)
    loadings = vectors * np.sqrt(eigenvalues) @ np.linalg.inv(unmixing) * spreads
    maps = np.split((sources / spreads[:, None]).astype(np.float32), np.cumsum(widths)[:-1], axis=1)
    ranking = np.argsort(-(loadings**2).sum(0))
    signs = np.where(loadings.mean(0) < 0, -1, 1)[ranking]
    return JointICA(loadings, tuple(maps), norms).rearranged(ranking, signs)


def matched(result: JointICA, reference: JointICA) -> tuple[JointICA, np.ndarray]:
    """``result`` in the order and signs of the ``reference`` maps, and each pair's correlation (C,)."""
    count = reference.loadings.shape[1]
    similarity = np.corrcoef(np.hstack(reference.maps), np.hstack(result.maps))[:count, count:]
    order, signs, likeness = pairing(similarity)
    return result.rearranged(order, signs), likeness


def _fix_signs(whitened: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Settle the eigenvectors' arbitrary signs, so that ICA starts alike for any order of the subjects."""
    signs = positive_skew(whitened)
    return whitened * signs[:, None], vectors * signs
