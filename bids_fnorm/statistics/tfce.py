"""Threshold-free cluster enhancement (Smith and Nichols, 2009), from one pass over the voxels in falling order."""

import numpy as np

from bids_fnorm.compiled import kernel

STEPS = 100


class Enhancer:
    """Enhances maps of the V voxels in ``mask`` (X, Y, Z), as nilearn and fslmaths do.

    A voxel's score sums, over ``STEPS`` equal thresholds up to the map's largest magnitude, the threshold squared
    times the root of its cluster's size in voxels. The sum is not multiplied by the step. A cluster's voxels have
    one sign and share faces.
    """

    def __init__(self, mask: np.ndarray) -> None:
        # A margin gives every voxel six neighbours, so that the kernel checks no bounds.
        box = np.pad(np.asarray(mask, bool), 1)
        self._places = np.flatnonzero(box).astype(np.uint32)
        strides = np.array([1, box.shape[2], box.shape[1] * box.shape[2]])
        self._strides = np.concatenate([strides, -strides])
        # Kept from map to map, which spares the allocator.
        self._box, ranks = np.zeros(box.size, np.uint32), len(self._places) + 1
        self._order, self._parent, self._size = np.zeros((3, ranks), np.uint32)
        self._bins, self._scores = np.zeros(ranks, np.uint8), np.zeros(ranks)

    def __call__(self, heights: np.ndarray) -> np.ndarray:
        """The scores (V,) of ``heights`` (V,), with their signs. A height that is not finite counts as 0."""
        heights = np.where(np.isfinite(heights), heights, 0).astype(float)
        scores, found = np.zeros(len(heights)), self._enhance(heights)
        scores[self._order[1 : len(found)]] = found[1:]
        return np.sign(heights) * scores

    def largest(self, heights: np.ndarray) -> float:
        """The largest magnitude among the scores of ``heights`` (V,), which must be finite."""
        return float(self._enhance(heights).max())

    def _enhance(self, heights: np.ndarray) -> np.ndarray:
        """The scores' magnitudes by rank. Ranks count from 1 along ``_order``; rank 0 is nobody, and scores 0."""
        top = float(max(heights.max(), -heights.min()))
        if len(heights) != len(self._places) or not np.isfinite(top):
            raise ValueError("TFCE needs one finite height for each voxel of its mask")
        starts = _sort(heights, top, self._bins, self._order)
        for first, last in ((starts[0], starts[STEPS]), (starts[STEPS], starts[2 * STEPS])):
            _grow(
                self._order[first:last],
                first,
                self._places,
                self._strides,
                self._box,
                self._parent,
                self._size,
            )
        _score(starts, top, self._parent, self._size, self._bins, self._scores)
        return self._scores[: starts[2 * STEPS]]


# The kernels' indices are unsigned, which spares numba's test for negative ones.


@kernel
def _sort(heights: np.ndarray, top: float, bins: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Rank the voxels by bins: the positive from the top step down, the negative likewise, and those below step 1.

    Fills ``order`` with each rank's voxel, and returns each bin's first rank.
    """
    per_step = STEPS / top * (1 + 1e-12) if top > 0 else 0.0
    for voxel in range(len(heights)):
        level = np.int32(abs(heights[voxel]) * per_step)
        bins[voxel] = STEPS - level + STEPS * (heights[voxel] < 0) if level else 2 * STEPS
    counts = np.zeros(2 * STEPS + 2, np.uint32)
    for voxel in range(len(heights)):
        counts[bins[voxel] + 1] += 1
    starts = np.cumsum(counts).astype(np.int64) + 1
    filled = starts.astype(np.uint32)
    for voxel in range(len(heights)):
        order[filled[bins[voxel]]] = voxel
        filled[bins[voxel]] += 1
    return starts


@kernel
def _grow(
    voxels: np.ndarray,
    first: int,
    places: np.ndarray,
    strides: np.ndarray,
    box: np.ndarray,
    parent: np.ndarray,
    size: np.ndarray,
) -> None:
    """Add ``voxels``, which have the ranks from ``first`` on. Each becomes the ``parent`` of the clusters that it
    touches, and gets the ``size`` of their union. ``box`` is all zeros, and is left so.

    A voxel that touches nothing starts a hill, and the box holds each voxel's hill. Hills are few, so the tables
    of their clusters stay in the fastest cache. A cluster goes by one of its hills, and all lie on a ``ring``.
    """
    tables = np.empty((4, len(voxels) + 1), np.uint32)
    cluster, ring, newest, extent = tables[0], tables[1], tables[2], tables[3]
    cluster[0], hills, one = 0, np.uint32(0), np.uint32(1)
    for index in range(len(voxels)):
        rank, place = np.uint32(first + index), places[voxels[index]]
        own, least = np.uint32(0), np.uint32(2**32 - 1)
        for side in range(6):
            other = cluster[box[np.uint32(place + strides[side])]]
            own, least = max(own, other), min(least, np.uint32(other - one))  # 0 wraps round, so is not least
        if own == 0:
            own = hills = np.uint32(hills + one)
            cluster[own], ring[own], newest[own], extent[own] = own, own, rank, 0
        elif least + one != own:
            for side in range(6):
                other = cluster[box[np.uint32(place + strides[side])]]
                if other != 0 and other != own:
                    if extent[other] > extent[own]:
                        own, other = other, own
                    parent[newest[other]] = rank
                    extent[own] += extent[other]
                    hill = other
                    while cluster[hill] != own:
                        cluster[hill], hill = own, ring[hill]
                    ring[own], ring[other] = ring[other], ring[own]
        parent[newest[own]] = rank
        extent[own] += one
        box[place], newest[own], parent[rank], size[rank] = own, rank, 0, extent[own]
    for voxel in voxels:
        box[places[voxel]] = 0


@kernel
def _score(
    starts: np.ndarray,
    top: float,
    parent: np.ndarray,
    size: np.ndarray,
    steps: np.ndarray,
    scores: np.ndarray,
) -> None:
    """From the lowest step up, a voxel scores what its parent does, and what its own cluster earns above that."""
    steps[0] = 0
    squares = np.cumsum((np.arange(STEPS + 1) * top / STEPS) ** 2)
    for sign in range(2):
        for step in range(1, STEPS + 1):
            own_bin = STEPS - step + STEPS * sign
            for index in range(starts[own_bin + 1] - 1, starts[own_bin] - 1, -1):
                rank = np.uint32(index)
                below, steps[rank] = parent[rank], step
                scores[rank] = scores[below] + np.sqrt(np.float64(size[rank])) * (
                    squares[step] - squares[steps[below]]
                )
