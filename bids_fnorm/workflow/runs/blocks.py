"""Every volume of a subject's runs at a coarse resolution, which restores what their leading components omit."""

import numpy as np

from bids_fnorm.blockwise import Series, blocks
from bids_fnorm.compiled import kernel
from bids_fnorm.outputs.reductions import Blocks

_SIDE_MM = 6.0  # at least; smoothed runs and the group's maps vary little over this


class BlockMeans:
    """Gathers the means over blocks of voxels of ``mask`` (X, Y, Z), whose sides are ``voxel_mm`` (3,)."""

    def __init__(self, mask: np.ndarray, voxel_mm: np.ndarray) -> None:
        steps = np.ceil(_SIDE_MM / voxel_mm - 0.1).clip(1).astype(int)
        axes = (np.arange(size) // step for size, step in zip(mask.shape, steps, strict=True))
        corners = np.ravel_multi_index(np.ix_(*axes), mask.shape)[mask]
        sizes = np.bincount(corners)
        self._labels, self._sizes = np.cumsum(sizes > 0)[corners] - 1, sizes[sizes > 0]
        self._runs: list[np.ndarray] = []

    def append(self, series: Series) -> None:
        """Add a run's ``series`` (V, T)."""
        sums = np.zeros((len(self._sizes), series.shape[1]), np.float32)
        for rows, values in blocks(series):
            _add_rows(np.ascontiguousarray(values, np.float32), self._labels[rows], sums)
        sums /= self._sizes[:, None].astype(np.float32)
        self._runs.append(sums)

    def joined(self) -> Blocks:
        """The runs so far, joined in time."""
        return Blocks(self._labels.astype(np.int32), np.hstack(self._runs))


@kernel
def _add_rows(values: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(values)):
        total = sums[labels[row]]
        for time in range(len(total)):
            total[time] += values[row, time]
