"""Connectivity between networks, and how the groups differ in it."""

from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from bids_fnorm.analyses.connectivity import FOLDER
from bids_fnorm.anatomy.known_networks import by_system, system_of
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import Block, Figure, Paragraph, Section, Table, new_figure
from bids_fnorm.report.wording import cautions, counted, network_label, reported_arm, share_by_arm

_ROWS = 10
_ORDER = "Networks are ordered by system, from the senses inwards, and lines divide the systems."


def build(out: Path) -> Section | None:
    """For each task, the mean matrices and the pairs that differ most."""
    if not (summary := read_summary(out, "fnc")):
        return None
    evoked = (
        "The modelled evoked response was removed first."
        if summary["evoked_removed"]
        else "The evoked response is left in, so networks that the task drives correlate through it; "
        "--fnc-remove-evoked takes it out."
    )
    blocks: list[Block] = [
        *cautions(summary),
        Paragraph(f"Correlations between the networks' time courses, as Fisher z. {evoked}"),
    ]
    tables = {task: _pairs(out, task) for task in summary["headline"]}
    blocks += [Section(f"Task {task}", _task(out, task, pairs, summary)) for task, pairs in tables.items()]
    finding = _finding(out, pd.concat(tables.values()), summary["fdr"])
    return Section(
        "Network connectivity", blocks, about="Which networks rise and fall together", finding=finding
    )


def _pairs(out: Path, task: str) -> pd.DataFrame:
    """The task's table of pairs, with each end's label, and the pair's."""
    pairs = read_results(names.group_file(out, "pairs", "tsv", FOLDER, task=task))
    for end in "ab":
        pairs[f"label_{end}"] = list(map(network_label, pairs[f"component_{end}"], pairs[f"name_{end}"]))
    ends = zip(pairs["label_a"], pairs["label_b"], strict=True)
    return pairs.assign(task=task, pair=[" with ".join(sorted(labels)) for labels in ends])


def _finding(out: Path, pairs: pd.DataFrame, level: float) -> str:
    reported = pairs[pairs["arm"] == reported_arm(out)]
    if "q" not in pairs:
        top = reported.iloc[reported["mean"].argmax()]
        return (
            f"No groups were compared. The strongest of {counted(len(reported), 'connection')} is {top['pair']}, "
            f"in {top['task']}."
        )
    counts = {str(arm): int((own["q"] <= level).sum()) for arm, own in pairs.groupby("arm")}
    text = f"The groups differ in {share_by_arm(out, counts, reported['q'].count(), 'connection')}"
    if (found := reported[reported["q"] <= level].sort_values("q")).empty:
        return f"{text}."
    return f"{text}, most clearly {found['pair'].iloc[0]} in {found['task'].iloc[0]}."


def _task(out: Path, task: str, pairs: pd.DataFrame, summary: dict[str, Any]) -> list[Block]:
    path = names.group_file(out, "pairs", "tsv", FOLDER, task=task)
    if "q" not in pairs:
        caption = f"Mean connectivity of everyone. Red networks rise and fall together; blue ones are opposed. {_ORDER}"
        return [Figure(_matrices(pairs, {"mean": "everyone"}, summary["fdr"]), caption, [path])]
    first, second = summary["groups"]
    adjusted = summary.get("adjustment", "")
    counts, level = summary["headline"][task]["significant"], summary["fdr"]
    panels = {"mean_first": first, "mean_second": second, "difference": f"{first} minus {second}"}
    anova_path = names.group_file(out, "anova", "tsv", FOLDER, task=task)
    anova = read_results(anova_path)
    interactions = ((anova["effect"] == "interaction") & (anova["q"] <= level)).sum()
    return [
        Paragraph(
            f"The groups differ in {counts['before']} of {counted(len(pairs) // 2, 'connection')} "
            f"before the warp and in {counts['after']} after it, at a false discovery rate of {level:g}. The warp "
            f"changes the groups' difference (the interaction) in {counted(interactions, 'connection')}."
        ),
        Figure(
            _matrices(pairs, panels, level),
            f"Each group's mean connectivity; and their difference{adjusted}. A dot marks a significant one. {_ORDER}",
            [path],
        ),
        Table(
            _strongest(pairs, anova, level),
            f"The connections that differ most ({first} minus {second}{adjusted}). q is the FDR-adjusted p. "
            "Only the interaction tests whether the arms disagree; passing in one arm alone does not show it.",
            [path, anova_path],
            decimals={f"{name} {arm}": 2 for name in ("Difference", "t") for arm in names.ARMS}
            | {"Interaction F": 2},
            p_values=["q before", "q after", "Interaction q"],
        ),
    ]


def _matrices(pairs: pd.DataFrame, panels: dict[str, str], level: float) -> matplotlib.figure.Figure:
    named = {pairs[f"component_{e}"][n]: pairs[f"name_{e}"][n] for e in "ab" for n in pairs.index}
    components = [list(named)[index] for index in by_system(list(named.values()))]
    place, count = {component: n for n, component in enumerate(components)}, len(components)
    systems = [system_of(named[component]) for component in components]
    borders = [n - 0.5 for n in range(1, count) if systems[n] != systems[n - 1]]
    limit = pairs[list(panels)].abs().to_numpy().max() or 1.0
    figure = new_figure(10, 7 if len(panels) > 1 else 5.2)
    shape = (2, len(panels)) if len(panels) > 1 else (1, 2)
    axes = figure.subplots(*shape, subplot_kw={"xticks": [], "yticks": []})
    size = min(9.0, 140 / count)
    for row, (arm, part) in zip(axes.reshape(2, -1), pairs.groupby("arm", sort=False), strict=True):
        a, b = (part[f"component_{end}"].map(place).to_numpy() for end in "ab")
        for axis, (column, title) in zip(row, panels.items(), strict=True):
            matrix = np.full((count, count), np.nan)
            matrix[a, b] = matrix[b, a] = part[column]
            image = axis.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
            for draw in (axis.hlines, axis.vlines):
                draw(borders, -0.5, count - 0.5, color="#555555", lw=0.5)
            if column == "difference":
                passing = (part["q"] <= level).to_numpy()
                axis.plot([a[passing], b[passing]], [b[passing], a[passing]], "ko", ms=size / 2, mec="w")
            axis.set_title(f"{title}, {arm}", fontsize=9, parse_math=False)
    labels = [network_label(one, named[one]) for one in components]
    for axis in axes.reshape(shape)[:, 0]:
        axis.set_yticks(range(count), labels, fontsize=size)
    for axis in axes.reshape(shape)[-1]:
        axis.set_xticks(range(count), labels, fontsize=size, rotation=90)
    figure.colorbar(image, ax=axes, shrink=0.6, label="Fisher z")
    return figure


def _strongest(pairs: pd.DataFrame, anova: pd.DataFrame, level: float) -> pd.DataFrame:
    """Every table lists the pairs in one order, so they join by position."""
    before, after = (pairs[pairs["arm"] == arm].reset_index() for arm in names.ARMS)
    table = pd.DataFrame({"Connection": before["pair"]})
    for arm, part in zip(names.ARMS, (before, after), strict=True):
        table[[f"Difference {arm}", f"t {arm}", f"q {arm}"]] = part[["difference", "t", "q"]]
    table[["Interaction F", "Interaction q"]] = anova[anova["effect"] == "interaction"][["F", "q"]].to_numpy()
    passing = (table[["q before", "q after"]].min(axis=1) <= level).sum()
    return table.iloc[np.argsort(np.minimum(before["p"], after["p"]).to_numpy())[: max(_ROWS, passing)]]
