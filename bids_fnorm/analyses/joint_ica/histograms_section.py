"""One joint component's cross-task histograms and regression lines."""

from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from bids_fnorm.analyses.joint_ica import FOLDER
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Section, Table, new_figure

_MOST_SUBJECTS = 60
_SUBJECTS_ACROSS = 10
_HEADINGS = {
    "arm": "Arm",
    "x_feature": "x",
    "y_feature": "y",
    "measure": "Measure",
    "difference": "Difference",
}


def cross_task_blocks(out: Path, summary: dict[str, Any], component: int) -> list[Block]:
    """Figures for the first pair of contrasts that has histograms, and the tests for every pair."""
    tables, files = {}, {}
    for suffix in ("densities", "marginals", "lines", "linetests", "histograms"):
        paths = {arm: names.group_file(out, suffix, "tsv", FOLDER, desc=arm) for arm in summary["arms"]}
        files[suffix] = [path for path in paths.values() if path.exists()]
        parts = [read_results(path).assign(arm=arm) for arm, path in paths.items() if path.exists()]
        if parts:
            tables[suffix] = pd.concat(parts).query(f"component == {int(component)}")
    if not len(tables.get("densities", ())):
        return []
    x, y = tables["densities"].iloc[0][["x_feature", "y_feature"]]
    pair = {
        key: table[(table["x_feature"] == x) & (table["y_feature"] == y)] for key, table in tables.items()
    }
    groups = summary["groups"]
    density = f"{' minus '.join(groups)} (red: more in {groups[0]})" if groups else "everyone's mean"
    blocks: list[Block] = [
        Figure(
            _overview(pair, groups, x, y),
            f"The component's voxels in {x} and in {y}, paired by rank, and the subjects' values there in "
            f"units of each contrast's root mean square. From the left: the joint histogram, {density}; the "
            "two marginal histograms; and each subject's regression line. Amplitudes corrected for latency "
            "are seldom near zero, which leaves a dip there.",
            [*files["densities"], *files["marginals"], *files["lines"]],
        )
    ]
    if groups:
        columns = ["arm", "x_feature", "y_feature", "measure", "difference", "t", "p", "q"]
        caption = (
            f"Cross-task slope, and correlation as Fisher z, {' minus '.join(groups)}. "
            "q is FDR-adjusted across all components' tests."
        )
        tests = tables["linetests"][columns].rename(columns=_HEADINGS)
        blocks.append(Table(tests, caption, files["linetests"], decimals={"t": 2}, p_values=["p", "q"]))
    arm = pair["densities"]["arm"].iloc[-1]
    figure = _subjects(*(pair[key][pair[key]["arm"] == arm] for key in ("histograms", "densities", "lines")))
    caption = (
        f"The joint histograms of up to {_MOST_SUBJECTS} subjects, {arm} the warp, on the axes above; "
        "darker bins hold more voxels."
    )
    return [
        *blocks,
        Section("Each subject's histogram", [Figure(figure, caption, files["histograms"])], True),
    ]


def _overview(
    pair: dict[str, pd.DataFrame], groups: list[str] | None, x: str, y: str
) -> matplotlib.figure.Figure:
    arms = list(pair["densities"]["arm"].unique())
    shown = "difference" if groups else "everyone"
    sides = dict(zip(("first", "second"), groups, strict=True)) if groups else {"everyone": "everyone"}
    limit = pair["densities"][shown].abs().max() or 1.0
    figure = new_figure(10, 0.3 + 2.3 * len(arms))
    axes = figure.subplots(len(arms), 4, sharex="col", sharey="col", squeeze=False)
    for (joint, along_x, along_y, fits), arm in zip(axes, arms, strict=True):
        density, marginals, lines = (
            pair[k][pair[k]["arm"] == arm] for k in ("densities", "marginals", "lines")
        )
        grid = density.pivot(index="y", columns="x", values=shown)
        mesh = joint.pcolormesh(grid.columns, grid.index, grid, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ends, curves = grid.columns[[0, -1]].to_numpy(float), []
        for side, name in sides.items():
            colour = COLOURS.get(side, COLOURS["control"])
            for axis, key in ((along_x, "x"), (along_y, "y")):
                part = marginals[marginals["axis"] == key]
                curve = axis.plot(part["value"], part[side], color=colour)[0]
            curves.append(curve)
            own = lines[lines["group"] == name] if groups else lines
            heights = own["intercept"].to_numpy() + np.outer(ends, own["slope"])
            fits.plot(ends, heights, color=colour, lw=0.7, alpha=0.7)
        joint.set_title(arm, fontsize=10)
        for axis, across, up in ((joint, x, y), (along_x, x, "Share"), (along_y, y, "Share"), (fits, x, y)):
            axis.set_xlabel(across, fontsize=8)
            axis.set_ylabel(up, fontsize=8)
            axis.tick_params(labelsize=8)
            axis.locator_params(nbins=4)
    figure.colorbar(mesh, ax=axes[:, 0], aspect=30).ax.tick_params(labelsize=7)
    legend = figure.legend(curves, sides.values(), loc="outside upper right", ncols=2, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _subjects(counts: pd.DataFrame, density: pd.DataFrame, lines: pd.DataFrame) -> matplotlib.figure.Figure:
    """All subjects as tiles of one picture, which draws far faster than an axes each."""
    people = lines.head(_MOST_SUBJECTS).sort_values("group", kind="stable")
    across, up = np.unique(density["x"]), np.unique(density["y"])
    rows, side = -(-len(people) // _SUBJECTS_ACROSS), len(across) + 4
    figure = new_figure(10, 0.1 + 1.25 * rows, left=0.01, right=0.99, bottom=0.01, top=0.99)
    axis = figure.subplots()
    picture = np.full((rows * (side + 12), _SUBJECTS_ACROSS * side), np.nan)
    for position, person in enumerate(people.itertuples()):
        top, left = position // _SUBJECTS_ACROSS * (side + 12) + 14, position % _SUBJECTS_ACROSS * side
        own = counts[counts["participant_id"] == person.participant_id]
        tile = picture[top : top + len(up), left : left + len(across)][::-1]
        tile[:] = 0
        tile[np.searchsorted(up, own["y"]), np.searchsorted(across, own["x"])] = own["count"]
        label = "\n".join(
            text[:18] for text in (person.participant_id, person.group) if isinstance(text, str)
        )
        axis.text(left, top - 2, label, fontsize=7, va="bottom", parse_math=False)
    axis.imshow(np.sqrt(picture), cmap="Blues", interpolation="nearest")
    axis.set_axis_off()
    return figure
