"""The table of a map's clusters."""

import numpy as np
import pandas as pd

from bids_fnorm.anatomy.atlases import Atlas
from bids_fnorm.grid import Grid, mask_rows, unmask
from bids_fnorm.statistics.clusters import APART_MM, PEAKS, find_clusters

_MAIN_REGIONS = 3

COLUMNS = {
    "cluster": {
        "Description": "Voxels of one sign that share faces: the positive first, each by their top peak."
    },
    "sign": {"Description": "positive or negative; n/a for F, which has none."},
    "peak": {
        "Description": f"1 for the cluster's top peak, then up to {PEAKS - 1} more, over {APART_MM:g} mm apart."
    },
    "voxels": {"Description": "The size of the whole cluster, repeated for each of its peaks."},
    "volume_mm3": {"Description": "The same as a volume.", "Units": "mm^3"},
    "statistic": {"Description": "t or F at the peak."},
    **{axis: {"Description": "The peak's place in the map's space, RAS.", "Units": "mm"} for axis in "xyz"},
    "region": {"Description": "The atlas's region at the peak; n/a if it has none there."},
    "regions": {
        "Description": f"The {_MAIN_REGIONS} regions that hold most of the cluster, with their shares."
    },
    "p_fwe": {
        "Description": "Family-wise p at the peak, by permutation with TFCE; n/a without permutations."
    },
    "q": {"Description": "FDR-adjusted p at the peak."},
}


def cluster_table(
    passing: np.ndarray,
    signed: bool,
    p_fwe: np.ndarray,
    q: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    atlas: Atlas,
) -> pd.DataFrame:
    """A row for each peak of the statistic ``passing``, which is 0 where it fails. All three maps are (V,)."""
    rows, places = [], mask_rows(mask)
    voxel_mm3 = abs(np.linalg.det(grid.affine[:3, :3]))
    for number, cluster in enumerate(find_clusters(unmask(passing, mask), grid), 1):
        whole = {
            "cluster": number,
            "sign": ("positive" if cluster.sign > 0 else "negative") if signed else None,
            "voxels": len(cluster.voxels),
            "volume_mm3": round(len(cluster.voxels) * voxel_mm3, 1),
            "regions": _main_regions(atlas.labels[tuple(cluster.voxels.T)], atlas),
        }
        for rank, peak in enumerate(cluster.peaks, 1):
            place = places[tuple(peak)]
            own = {"statistic": passing[place], "p_fwe": p_fwe[place], "q": q[place]}
            own |= dict(zip("xyz", grid.world(peak).round(2) + 0, strict=True))
            rows.append(
                whole | own | {"peak": rank, "region": atlas.names.get(int(atlas.labels[tuple(peak)]))}
            )
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _main_regions(labels: np.ndarray, atlas: Atlas) -> str | None:
    found, counts = np.unique(labels, return_counts=True)
    named = [index for index in np.argsort(-counts, kind="stable") if found[index] in atlas.names]
    shares = [f"{atlas.names[found[i]]} ({counts[i] / len(labels):.0%})" for i in named[:_MAIN_REGIONS]]
    return ", ".join(shares) or None
