"""Joint ICA: loadings, the featured components' maps and regions, and their cross-task histograms."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses.joint_ica import FOLDER
from bids_fnorm.analyses.joint_ica.histograms_section import cross_task_blocks
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Maps, Paragraph, Section, Table, new_figure
from bids_fnorm.report.maps import Layer, Map, Place, Rank
from bids_fnorm.report.wording import cautions, counted, joined, reported_arm

_MOST_SHOWN = 3
_COLUMNS = {
    "arm": "Arm",
    "component": "Component no.",
    "share": "Share",
    "difference": "Difference",
    "top_subject": "Largest loading",
    "top_subject_share": "That subject's share",
    "map_r_between_arms": "r between the arms' maps",
}


def build(out: Path) -> Section | None:
    """All components' loadings and tests, and a part for each component that differs between the groups."""
    if not (summary := read_summary(out, "jica")):
        return None
    path = names.group_file(out, "tests", "tsv", FOLDER)
    tests = read_results(path)
    caption = "Share is of the fitted sum of squares."
    if summary["groups"]:
        caption += (
            f" The difference is {' minus '.join(summary['groups'])}{summary.get('adjustment', '')}; q is "
            "FDR-adjusted across components."
        )
        means = {
            "mean_first": f"Mean, {summary['groups'][0]}",
            "mean_second": f"Mean, {summary['groups'][1]}",
        }
        tests = tests.rename(columns=means)
    if len(summary["arms"]) > 1:
        caption += " The arms are decomposed separately: a number is the same component only if r is high."
    found = summary["headline"]
    maps = {number: _maps(out, summary, number) for number in range(1, found["components"] + 1)}
    shown = tests.rename(columns=_COLUMNS)
    decimals = dict.fromkeys(("Share", "That subject's share", "t", "r between the arms' maps"), 2) | {
        "dof": 1
    }
    places = [Place(next(iter(maps[number].values()))) for number in tests["component"]]
    blocks: list[Block] = [
        *cautions(summary),
        Paragraph(_introduction(summary)),
        _loadings(out, summary),
        Table(shown, caption, [path], decimals=decimals, p_values=["p", "q"], places=places),
    ]
    featured = summary["featured"][:_MOST_SHOWN]
    for number in featured:
        parts = [Maps(list(maps[number].values())), *cross_task_blocks(out, summary, number)]
        parts.append(Section("Regions", [_regions(out, summary, number, maps[number])], collapsed=True))
        blocks.append(Section(f"Joint component #{number}", parts))
    if lacking := summary.get("without_histograms"):
        blocks.append(Paragraph(" ".join(lacking)))
    if others := [one for number, own in maps.items() if number not in featured for one in own.values()]:
        blocks.append(Section("The other components' maps", [Maps(others)], collapsed=True))
    return Section(
        "Joint ICA", blocks, about="Patterns that span several contrasts", finding=_finding(out, summary)
    )


def _finding(out: Path, summary: dict[str, Any]) -> str:
    found = summary["headline"]
    total = counted(found["components"], "joint component")
    if not summary["groups"]:
        return f"{len(found['features'])} contrasts gave {total}. No groups were compared."
    if not any(found["significant"].values()):
        return f"The groups differ in none of {total}{', in either arm' * (len(summary['arms']) > 1)}."
    which = {
        arm: f"component{'s' * (len(some) > 1)} {joined(f'#{number}' for number in some)}" if some else "none"
        for arm, some in found["significant"].items()
    }
    arm = reported_arm(out)
    others = "".join(f" {arm} the warp ({text} {other} it)" for other, text in which.items() if other != arm)
    return f"Of {total}, the groups differ in {which[arm]}{others}."


def _introduction(summary: dict[str, Any]) -> str:
    text = (
        f"{joined(summary['headline']['features'])} were decomposed together. A joint component is a map for every "
        "contrast, with one loading a subject that scales them all."
    )
    if not summary["groups"]:
        return f"{text} The largest is shown below."
    text += f" The groups' loadings are compared at a false discovery rate of {summary['fdr']:g}."
    differs = any(summary["headline"]["significant"].values())
    return text if differs else f"{text} The component that comes closest to differing is shown below."


def _loadings(out: Path, summary: dict[str, Any]) -> Figure:
    people = names.group_file(out, "participants", "tsv", FOLDER)
    groups = read_results(people)["group"]
    sides = [("everyone", np.ones(len(groups), bool), 0.0, COLOURS["control"])]
    if summary["groups"]:
        styles = zip(summary["groups"], (-0.2, 0.2), ("first", "second"), strict=True)
        sides = [(name, (groups == name).to_numpy(), shift, COLOURS[key]) for name, shift, key in styles]
    figure = new_figure(10, 3)
    axes = figure.subplots(1, len(summary["arms"]), sharey=True, squeeze=False)[0]
    files = [names.group_file(out, "loadings", "tsv", FOLDER, desc=arm) for arm in summary["arms"]]
    for axis, arm, path in zip(axes, summary["arms"], files, strict=True):
        loadings = read_results(path).iloc[:, 1:].to_numpy(float)
        numbers, dots = np.arange(loadings.shape[1]) + 1, []
        for _, members, shift, colour in sides:
            x = numbers + shift + np.linspace(-0.1, 0.1, members.sum())[:, None]
            dots.append(axis.scatter(x, loadings[members], s=12, color=colour, linewidths=0))
            axis.hlines(loadings[members].mean(0), numbers + shift - 0.16, numbers + shift + 0.16, "k")
        axis.set(title=arm, xlabel="Joint component no.", xticks=numbers[:: -(-len(numbers) // 20)])
    axes[0].set_ylabel("Loading")
    legend = figure.legend(dots, [side[0] for side in sides], loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    caption = (
        "Each dot is a subject and each bar a mean. A higher loading means more signal where the "
        "component's maps are positive, and less where they are negative."
    )
    return Figure(figure, caption, [*files, people])


def _maps(out: Path, summary: dict[str, Any], component: int) -> dict[str, Map]:
    """The component's part in each contrast."""
    maps = {}
    for feature in summary["headline"]["features"]:
        task, contrast = feature.split(":")
        entities = {"task": task, "contrast": contrast, "stat": "z"}
        paths = {
            arm: names.group_file(out, "components", "nii.gz", FOLDER, **entities, desc=arm)
            for arm in summary["arms"]
        }
        maps[feature] = Map(
            f"Joint component #{component} in {task}: {contrast}",
            [Layer(arm, path, component - 1) for arm, path in paths.items()],
            "The component's part in this contrast. Z is the map over its SD, not a test.",
            "Z",
            summary["z_threshold"],
            rank=Rank.CHECK if component in summary["featured"] else Rank.SPARE,
        )
    return maps


def _regions(out: Path, summary: dict[str, Any], component: int, maps: dict[str, Map]) -> Table:
    files = [names.group_file(out, "regions", "tsv", FOLDER, desc=arm) for arm in summary["arms"]]
    rows, places = [], []
    for arm, path in zip(summary["arms"], files, strict=True):
        regions = read_results(path)
        for row in regions[regions["component"] == component].to_dict("records"):
            peaks = [
                "{:.1f} ({:.0f}, {:.0f}, {:.0f})".format(*(row[f"{side}_{key}"] for key in ("peak", *"xyz")))
                if row[f"{side}_volume_cm3"]
                else "none"
                for side in ("left", "right")
            ]
            volumes = row["left_volume_cm3"], row["right_volume_cm3"]
            rows.append((arm, row["feature"], row["sign"], row["region"], *volumes, *peaks))
            side = "left" if volumes[0] >= volumes[1] else "right"
            places.append(Place(maps[row["feature"]], (row[f"{side}_x"], row[f"{side}_y"], row[f"{side}_z"])))
    columns = ["Arm", "Contrast", "Sign", "Region", "Left cm³", "Right cm³", "Left peak", "Right peak"]
    caption = (
        f"Volume with |Z| > {summary['z_threshold']} on each side, and the peak Z with its x, y, z in mm."
    )
    return Table(
        pd.DataFrame(rows, columns=columns), caption, files, decimals=dict.fromkeys(columns, 1), places=places
    )
