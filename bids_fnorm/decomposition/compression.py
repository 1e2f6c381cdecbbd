"""Long series kept in bounded memory, as their leading components in time."""

import numpy as np
from scipy.linalg import block_diag

from bids_fnorm.blockwise import Mapped, Series, gram, times
from bids_fnorm.decomposition.pca import leading_eigenpairs


class Compressed:
    """Runs joined in time: each of ``parts`` (V, K), times ``basis.T`` (K, T), is about one version of them.

    The versions, such as smoothed and unsmoothed, share the orthonormal ``basis``; the first decides it.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.parts: list[np.ndarray] = []
        self.basis = np.zeros((0, 0), np.float32)

    def append(self, *versions: Series, strongest: int | None = None) -> None:
        """Add a run's ``versions``, each (V, T). With the last run, ``strongest`` may ask for so many, in order."""
        self.basis = block_diag(self.basis, np.eye(versions[0].shape[1], dtype=np.float32))
        if self.parts:
            versions = tuple(Mapped(_joined, *pair) for pair in zip(self.parts, versions, strict=True))
        if strongest is None and self.basis.shape[1] <= self._capacity:
            self.parts = [np.ascontiguousarray(version[:]) for version in versions]
            return
        rotation = leading_eigenpairs(gram(versions[0]), strongest or self._capacity)[1].astype(np.float32)
        self.parts, self.basis = [times(version, rotation) for version in versions], self.basis @ rotation


def _joined(*blocks: np.ndarray) -> np.ndarray:
    return np.hstack(blocks)


def packed(columns: np.ndarray) -> dict[str, np.ndarray]:
    """``columns`` (V, K) as 16-bit "series" and their "scales" (K,): half the disk, and far finer than noise."""
    scales = np.maximum(np.maximum(columns.max(axis=0), -columns.min(axis=0)) / 32000, 1e-30).astype(
        np.float32
    )
    scaled = columns / scales
    return {"series": np.rint(scaled, out=scaled).astype(np.int16), "scales": scales}
