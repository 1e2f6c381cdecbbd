"""Panels for the sections that compare arms or output folders."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bids_fnorm.report.blocks import COLOURS, Paragraph
from bids_fnorm.report.cells import p_text
from bids_fnorm.report.panels import subject_lines

OVERLAP = {"before only": "#3D9FE0", "after only": COLOURS["after"], "both": COLOURS["both"]}
GAIN_COLUMNS = {
    "threshold": "t >",
    "voxels_before": "Voxels before",
    "voxels_after": "Voxels after",
    "voxels_gain_percent": "Gain %",
    "t_mean_before": "Mean t before",
    "t_mean_after": "Mean t after",
}
GAIN_DECIMALS = {"Gain %": 0, "Mean t before": 2, "Mean t after": 2}
MOST_MAPS = 12
MOST_REGIONS = 12
_LINES: dict[str, Literal["-", "--"]] = {"before": "-", "after": "--"}


def left_out(maps: int, folder: str) -> list[Paragraph]:
    """A note, if there are more ``maps`` than a page can draw."""
    text = f"Only the first {MOST_MAPS} of {maps} maps are drawn. The files for all are in group/{folder}/."
    return [Paragraph(text)] if maps > MOST_MAPS else []


def peaks(table: pd.DataFrame, arm: str) -> list[str]:
    """The peak coordinates of a region ``table`` in one ``arm``, as text."""
    points = table[[f"{axis}_{arm}" for axis in "xyz"]].to_numpy(float)
    return ["" if np.isnan(point).any() else ", ".join(str(round(mm)) for mm in point) for point in points]


def differences(axes: Axes, thresholds: pd.Series, gained: pd.Series, title: str) -> None:
    """A difference threshogram."""
    edges = np.append(0, thresholds) + thresholds.iloc[0] / 2
    axes.stairs(gained.clip(lower=0), edges, fill=True, color=COLOURS["after"])
    axes.stairs(gained.clip(upper=0), edges, fill=True, color=COLOURS["before"])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="t threshold", ylabel="voxels, after minus before")
    axes.locator_params(nbins=4)
    axes.set_title(title[:40], fontsize=10, parse_math=False)


def paired(axes: Axes, table: pd.DataFrame, test: Mapping[Any, Any]) -> None:
    """``subject_lines``, titled with their paired ``test``."""
    subject_lines(axes, table)
    p = "" if pd.isna(test["adjusted_p"]) else f", p = {p_text(test['adjusted_p'])}".replace("= <", "< ")
    axes.set_title(f"{test['subjects_improved']} of {test['subjects']} subjects rose{p}", fontsize=10)


def histograms(axes: Axes, table: pd.DataFrame) -> None:
    """Both arms' voxel counts by intensity."""
    for arm, style in _LINES.items():
        axes.step(table["intensity"], table[arm], style, where="mid", color=COLOURS[arm], label=arm)
    axes.set(xlabel="intensity", ylabel="voxels", yscale="log")
    axes.legend(frameon=False)
