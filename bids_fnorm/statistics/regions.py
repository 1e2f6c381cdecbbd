"""Tables of a thresholded map by anatomical region."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bids_fnorm.grid import Grid

UNLABELLED = "(no label)"


def region_table(
    values: np.ndarray, passing: np.ndarray, labels: np.ndarray, names: Mapping[int, str], grid: Grid
) -> pd.DataFrame:
    """One row for each region with voxels that are ``passing``; the three arrays are (X, Y, Z).

    Columns: label, region, the peak's x, y and z in RAS mm, peak (the value largest in size), mean,
    voxels and volume_cm3. Voxels in no region make a row too, so the rows add up to the whole map.
    """
    found, owners, points = values[passing], labels[passing], grid.world(np.argwhere(passing))
    voxel_cm3 = abs(np.linalg.det(grid.affine[:3, :3])) / 1000
    rows = []
    for label in np.unique(owners).tolist():
        own = np.flatnonzero(owners == label)
        peak = own[np.abs(found[own]).argmax()]
        measures = (float(found[peak]), found[own].mean(dtype=float), own.size, own.size * voxel_cm3)
        rows.append((label, names[label] if label else UNLABELLED, *points[peak].round(2), *measures))
    types = {"label": int, "region": object} | dict.fromkeys(("x", "y", "z", "peak", "mean"), float)
    types |= {"voxels": int, "volume_cm3": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def compare_regions(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """Two ``region_table``s of t side by side, largest region first, with percentage gains and peak shifts.

    A region that is empty in one arm has 0 voxels there, and no value for what cannot be computed.
    """
    renamed = {"peak": "t_max", "mean": "t_mean"}
    first, second = (
        arm.drop(columns="volume_cm3").rename(columns=renamed).set_index(["label", "region"])
        for arm in (before, after)
    )
    table = first.add_suffix("_before").join(second.add_suffix("_after"), how="outer").reset_index()
    counts = ["voxels_before", "voxels_after"]
    table[counts] = table[counts].fillna(0).astype(int)
    for measure in ("t_max", "t_mean", "voxels"):
        table[f"{measure}_gain_percent"] = gain_percent(table[f"{measure}_before"], table[f"{measure}_after"])
    table["shift_mm"] = np.sqrt(sum((table[f"{a}_after"] - table[f"{a}_before"]) ** 2 for a in "xyz"))
    order = np.lexsort((-table[counts].sum(axis=1), table["label"] == 0))
    return table.iloc[order].reset_index(drop=True)


def gain_percent(before: np.ndarray | float, after: np.ndarray | float) -> np.ndarray:
    """The change as a percentage of ``before``; NaN where that is not above zero."""
    before, after = np.asarray(before, float), np.asarray(after, float)
    return 100 * (after - before) / np.where(before > 0, before, np.nan)
