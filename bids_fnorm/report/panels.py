"""Panels that several sections draw."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bids_fnorm.outputs import names
from bids_fnorm.report.blocks import COLOURS


def subject_lines(axes: Axes, table: pd.DataFrame) -> None:
    """A line for each subject, from their correlation before to that after."""
    axes.plot(table[list(names.ARMS)].to_numpy(float).T, color=COLOURS["control"], linewidth=0.6, alpha=0.6)
    for position, arm in enumerate(names.ARMS):
        axes.plot(np.full(len(table), position), table[arm].to_numpy(float), ".", color=COLOURS[arm])
    axes.set(xticks=(0, 1), xticklabels=names.ARMS, xlim=(-0.3, 1.3), ylabel="r with the others")
    axes.locator_params("y", nbins=4)
    axes.ticklabel_format(axis="y", useOffset=False)
