"""The clusters of a thresholded map and their peaks, by the rules of nilearn's ``get_clusters_table``."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.grid import Grid

PEAKS = 4  # at most, in a cluster
APART_MM = 8.0


@dataclass(frozen=True, eq=False)
class Cluster:
    """The ``sign`` of its values, and the indices of its ``voxels`` (n, 3) and ``peaks`` (k, 3), highest first."""

    sign: int
    voxels: np.ndarray
    peaks: np.ndarray


def find_clusters(volume: np.ndarray, grid: Grid) -> list[Cluster]:
    """The clusters of ``volume`` (X, Y, Z), which is 0 outside them: the positive first, each by their top peak.

    A cluster's voxels share faces. A peak is as high as its 26 neighbours in the cluster, and more than
    ``APART_MM`` from any higher peak that is listed.
    """
    from scipy import ndimage

    clusters = []
    for sign in (1, -1):
        heights = sign * volume
        labels, found = ndimage.label(heights > 0)[0], []
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            inside, corner = labels[box] == label, [side.start for side in box]
            own = np.where(inside, heights[box], 0)
            tops = inside & (own == ndimage.maximum_filter(own, 3))
            candidates = np.argwhere(tops)[np.argsort(-own[tops], kind="stable")] + corner
            found.append(Cluster(sign, np.argwhere(inside) + corner, _apart(candidates, grid)))
        clusters += sorted(found, key=lambda cluster: -abs(volume[tuple(cluster.peaks[0])]))
    return clusters


def _apart(candidates: np.ndarray, grid: Grid) -> np.ndarray:
    peaks: list[np.ndarray] = []
    while len(candidates) and len(peaks) < PEAKS:
        peaks.append(candidates[0])
        distances_mm = np.linalg.norm(grid.world(candidates) - grid.world(candidates[0]), axis=1)
        candidates = candidates[distances_mm > APART_MM]
    return np.array(peaks)
