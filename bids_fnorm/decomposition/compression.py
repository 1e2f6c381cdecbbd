"""Long series kept in bounded memory, as their leading components in time."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from bids_fnorm.blockwise import Mapped, Series, blocks, gram, times
from bids_fnorm.decomposition.pca import leading_eigenpairs


class Compressed:
    """Runs joined in time: ``series`` (V, K), times ``basis.T`` (K, T), is about all of them.

    The orthonormal ``basis`` is that of the leading components of what ``guide`` makes of them, such as a
    smoothed copy.
    """

    def __init__(self, capacity: int, guide: Callable[[Series], Series] = lambda series: series) -> None:
        self._capacity, self._guide = capacity, guide
        self.series = self.basis = np.zeros((0, 0), np.float32)

    def append(self, run: Series, strongest: int | None = None) -> None:
        """Add a ``run`` (V, T). With the last, ``strongest`` may ask for so many components, in order."""
        self.basis = block_diag(self.basis, np.eye(run.shape[1], dtype=np.float32))
        joined = Mapped(lambda *parts: np.hstack(parts), self.series, run) if self.series.size else run
        if strongest is None and self.basis.shape[1] <= self._capacity:
            self.series = np.empty(joined.shape, np.float32)
            for rows, block in blocks(joined):
                self.series[rows] = block
            return
        rotation = leading_eigenpairs(gram(self._guide(joined)), strongest or self._capacity)[1].astype(
            np.float32
        )
        self.series, self.basis = times(joined, rotation), self.basis @ rotation


def packed(columns: np.ndarray) -> dict[str, np.ndarray]:
    """``columns`` (V, K) as 16-bit "series" and their "scales" (K,): half the disk, and far finer than noise."""
    scales = np.maximum(np.maximum(columns.max(axis=0), -columns.min(axis=0)) / 32000, 1e-30).astype(
        np.float32
    )
    scaled = columns / scales
    return {"series": np.rint(scaled, out=scaled).astype(np.int16), "scales": scales}
