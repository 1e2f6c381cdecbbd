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
        self._offsets = np.concatenate([strides, -strides])
        self._ranks = np.zeros(box.size, np.uint32)

    def __call__(self, heights: np.ndarray) -> np.ndarray:
        """The scores (V,) of ``heights`` (V,), with their signs. A height that is not finite counts as 0."""
        heights = np.where(np.isfinite(heights), heights, 0).astype(float)
        scores = np.zeros(len(heights))
        order, found = _scores(heights, np.abs(heights).max(), self._places, self._offsets, self._ranks)
        scores[order] = found
        return np.sign(heights) * scores

    def largest(self, heights: np.ndarray) -> float:
        """The largest magnitude among the scores of ``heights`` (V,), which must be finite."""
        top = float(max(heights.max(), -heights.min()))
        return float(_scores(heights, top, self._places, self._offsets, self._ranks)[1].max(initial=0))


@kernel
def _scores(
    heights: np.ndarray, top: float, places: np.ndarray, offsets: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The voxels that reach the first threshold, and the magnitudes of their scores.

    ``ranks`` is a box of zeros, and is left so. Voxels are added from the highest down, and each becomes the
    parent of the clusters that it touches. A voxel's score is then its parent's, plus what its own cluster earns
    between their two thresholds. Indices are unsigned, which spares numba's test for negative ones.
    """
    # Sort by counting: the positive voxels from the top step down, then the negative, then those below step 1.
    bins, starts = np.empty(len(heights), np.uint8), np.zeros(2 * STEPS + 2, np.uint32)
    per_step = STEPS / top * (1 + 1e-12) if top > 0 else 0.0
    for voxel in range(len(heights)):
        step = int(abs(heights[voxel]) * per_step)
        bins[voxel] = STEPS - step + STEPS * (heights[voxel] < 0) if step else 2 * STEPS
    for voxel in range(len(heights)):
        starts[bins[voxel] + 1] += 1
    starts = np.cumsum(starts).astype(np.uint32)
    order, filled = np.empty(len(heights), np.uint32), starts.copy()
    for voxel in range(len(heights)):
        order[filled[bins[voxel]]] = voxel
        filled[bins[voxel]] += 1

    # From here voxels go by their rank, from 1; rank 0 is nobody.
    count = starts[2 * STEPS] + 1
    leader, newest = (
        np.empty(count, np.uint32),
        np.empty(count, np.uint32),
    )  # union-find; a leader's last voxel
    parent, size = np.zeros(count, np.uint32), np.empty(count, np.uint32)
    touched = np.empty(7, np.uint32)
    for first, last in ((starts[0], starts[STEPS]), (starts[STEPS], starts[2 * STEPS])):
        for index in range(first, last):
            rank, place = np.uint32(index + 1), places[order[index]]
            found = np.uint32(0)
            for side in range(6):
                other = ranks[np.uint32(place + offsets[side])]
                touched[found] = other
                found = np.uint32(found + (other > 0))
            ranks[place] = leader[rank] = own = rank
            total = np.uint32(1)
            for side in range(found):
                other = leader[touched[side]]
                while leader[other] != other:
                    leader[other] = leader[leader[other]]
                    other = leader[other]
                if other != own:
                    joined = newest[other]
                    parent[joined] = rank
                    if size[joined] >= total:
                        own, other = other, own
                    leader[other] = own
                    total = np.uint32(total + size[joined])
            newest[own], size[rank] = rank, total
        for index in range(first, last):
            ranks[places[order[index]]] = 0

    scores, earned = np.zeros(count), np.zeros(count)
    for sign in range(2):
        squares = 0.0
        for step in range(1, STEPS + 1):
            squares += (step * top / STEPS) ** 2
            own_bin = STEPS - step + STEPS * sign
            for index in range(np.int64(starts[own_bin + 1]), np.int64(starts[own_bin]), -1):
                rank = np.uint32(index)
                above = parent[rank]
                earned[rank] = squares
                scores[rank] = scores[above] + np.sqrt(np.float64(size[rank])) * (squares - earned[above])
    return order[: count - 1], scores[1:]
