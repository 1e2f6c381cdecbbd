"""The papers' before-and-after figures and tables."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses.before_after import FOLDER, plots
from bids_fnorm.analyses.declaration import ACTIVE_Z
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import Block, Figure, Maps, Paragraph, Section, Table, new_figure
from bids_fnorm.report.maps import Layer, Map, Place, Rank
from bids_fnorm.report.wording import cautions, counted

_AGREEMENT = {"r_before": "r before", "r_after": "r after", "adjusted_p": "p"}
_OVERVIEW = {"map": "Map", **plots.GAIN_COLUMNS, **_AGREEMENT}
_DECIMALS = plots.GAIN_DECIMALS | {"r before": 3, "r after": 3}


def build(out: Path) -> Section | None:
    """An overview of every compared map, then a collapsed sub-section for each."""
    if not (summary := read_summary(out, "before_after")):
        return None
    blocks: list[Block] = [*cautions(summary)]
    finding = "There are no group maps to compare, only the mean images."
    if targets := summary["targets"]:
        path = names.group_file(out, "overview", "tsv", FOLDER)
        overview = read_results(path)
        caption = (
            f"Voxels above each t threshold that also pass a false discovery rate of {summary['fdr']:g}. Mean t "
            "is over the same voxels in both arms: those that pass in either. r is a subject's correlation "
            "with the mean of the others, and p a paired test of it, adjusted for the subjects' sharing that "
            "mean (none where they share no pattern). "
            "These describe the change and are not the verdict: merely enlarging a region adds voxels."
        )
        shown = overview[list(_OVERVIEW)].rename(columns=_OVERVIEW)
        blocks.append(Table(shown, caption, [path], decimals=_DECIMALS, p_values=["p"]))
        blocks += [_target(out, target, summary, overview) for target in targets[: plots.MOST_MAPS]]
        blocks += plots.left_out(len(targets), FOLDER)
        finding = _finding(targets, overview[overview["threshold"] == summary["thresholds"][0]])
    blocks += [_components(path) for path in sorted(out.glob(f"group/{FOLDER}/task-*_components.tsv"))]
    if summary["mean_image"]:
        blocks.append(_mean_image(out, summary["mean_image"]))
    return Section("Before and after", blocks, about="What the warp changed in each map", finding=finding)


def _finding(targets: list[dict[str, Any]], overview: pd.DataFrame) -> str:
    """Of the contrasts if there are any: a component's map may be inflated by the fit."""
    contrasts = [target["title"] for target in targets if "contrast" in target["entities"]]
    rows = overview[overview["map"].isin(contrasts)] if contrasts else overview
    maps, cut = counted(len(rows), "contrast" if contrasts else "component"), rows["threshold"].iloc[0]
    before, after = (int(rows[f"voxels_{arm}"].sum()) for arm in names.ARMS)
    if not before and not after:
        return f"No voxel passes t > {cut:g} and the FDR in either arm, in {maps}."
    change = f" ({after / before - 1:+z.0%})" if before else ""
    return (
        f"Voxels that pass t > {cut:g} and the FDR went from {before} to {after}{change}, summed over {maps}."
    )


def _target(out: Path, target: dict[str, Any], summary: dict[str, Any], overview: pd.DataFrame) -> Section:
    def file(suffix: str, extension: str, **more: str) -> Path:
        return names.group_file(out, suffix, extension, FOLDER, **target["entities"], **more)

    row = overview[overview["map"] == target["title"]].iloc[0].to_dict()
    maps = _maps(file, target["title"], summary["thresholds"], row["subjects"])
    blocks: list[Block] = [
        Maps(maps),
        _profiles(file, target["region"], row),
        _regions(file("regions", "tsv"), summary["atlas"], maps[0]),
    ]
    return Section(target["title"], blocks, collapsed=True)


def _maps(file: Callable[..., Path], title: str, cuts: list[float], subjects: int) -> list[Map]:
    """The overlap, the transition zones and the counts of active subjects."""
    bands = [
        f"t from {low:.3g} " + ("up" if np.isnan(high) else f"to {high:.3g}")
        for low, high in read_results(file("bands", "tsv"))[["t_above", "t_up_to"]].to_numpy()
    ]
    labelled: dict[str, Any] = {"legend": plots.OVERLAP, "decimals": 0, "empty": "in neither arm"}
    return [
        Map(
            f"{title}, overlap",
            [Layer(f"t > {cut:g}", file("overlap", "nii.gz"), n) for n, cut in enumerate(cuts)],
            "Where the map passes that t and the false discovery rate: before the warp only, after only, or in both.",
            **labelled,
        ),
        Map(
            f"{title}, transition zones",
            [Layer(band, file("transitions", "nii.gz"), n) for n, band in enumerate(bands)],
            "The voxels whose t lies within each band, uncorrected. A rim that moves outwards after the warp is "
            "a region that grew.",
            **labelled,
        ),
        Map(
            f"{title}, active subjects",
            [Layer(arm, file("counts", "nii.gz", desc=arm)) for arm in names.ARMS],
            f"How many of the {subjects} subjects have z > {ACTIVE_Z:g} at each voxel.",
            "subjects",
            threshold=1,
            decimals=0,
            palette="amount",
            empty="no subject",
        ),
    ]


def _profiles(file: Callable[..., Path], region_name: str, test: dict[Any, Any]) -> Figure:
    figure = new_figure(10, 2.8, left=0.09, right=0.98, bottom=0.17, top=0.9, wspace=0.42)
    threshogram = read_results(file("threshogram", "tsv"))
    brain, region, people = figure.subplots(1, 3)
    plots.differences(brain, threshogram["t"], threshogram["brain_difference"], "Whole brain")
    plots.differences(region, threshogram["t"], threshogram["region_difference"], region_name)
    plots.paired(people, read_results(file("agreement", "tsv")), test)
    return Figure(
        figure,
        "Left and middle: difference threshograms; a bar above zero means more voxels above that t after "
        "the warp. Right: each subject's correlation with the mean map of the others, one line a subject.",
        [file("threshogram", "tsv"), file("agreement", "tsv")],
    )


def _regions(path: Path, atlas: str, overlap: Map) -> Block:
    table = read_results(path)
    if table.empty:
        return Paragraph(
            "No voxel passes in either arm, so there is no region table. Try a lower --t-threshold."
        )
    table = table.groupby("threshold", sort=False).head(plots.MOST_REGIONS)
    shown = pd.DataFrame({"Region": table["region"], "t >": table["threshold"]})
    shown["Peak after (mm)"] = plots.peaks(table, "after")
    shown["Peak shift (mm)"] = table["shift_mm"]
    decimals = {"Peak shift (mm)": 1}
    for measure, title in {"t_max": "Max t", "t_mean": "Mean t", "voxels": "Voxels"}.items():
        for arm in names.ARMS:
            shown[f"{title} {arm}"], decimals[f"{title} {arm}"] = (
                table[f"{measure}_{arm}"],
                int(measure != "voxels"),
            )
        shown[f"{title} gain %"], decimals[f"{title} gain %"] = table[f"{measure}_gain_percent"], 0
    peaks = [table[f"{axis}_after"].fillna(table[f"{axis}_before"]) for axis in "xyz"]
    places = [Place(overlap, (x, y, z)) for x, y, z in zip(*peaks, strict=True)]
    caption = f"The regions with most passing voxels (atlas: {atlas}). The file lists them all."
    return Table(shown, caption, [path], decimals=decimals, places=places)


def _components(path: Path) -> Section:
    headings = {"name": "Network", "component": "Component no.", **plots.GAIN_COLUMNS, **_AGREEMENT}
    shown = read_results(path).filter(list(headings)).rename(columns=headings)
    caption = (
        "Voxels are those above the first t threshold; r is a subject's correlation with the others, with a "
        "paired test. Nothing is corrected for the number of components."
    )
    title = f"{names.entities_of(path)['task']}: every component"
    return Section(title, [Table(shown, caption, [path], decimals=_DECIMALS, p_values=["p"])], collapsed=True)


def _mean_image(out: Path, measures: dict[str, Any]) -> Section:
    outline, histogram, agreement = (
        names.group_file(out, suffix, extension, FOLDER, desc="mean")
        for suffix, extension in [("outline", "nii.gz"), ("histogram", "tsv"), ("agreement", "tsv")]
    )
    means = [Layer(arm, names.group_file(out, "mean", "nii.gz", FOLDER, desc=arm)) for arm in names.ARMS]
    edge = (
        "The head's outline in both arms, at 80% of the image's mean. They should nearly coincide: "
        f"{measures['before_only']} voxels are inside it only before, {measures['after_only']} only after, and "
        f"{measures['both']} in both."
    )
    outlines = [Layer("both arms", outline)]
    maps = [
        Map(
            "Mean image",
            means,
            "The mean of everyone's task runs.",
            "intensity",
            decimals=0,
            palette="grey",
            rank=Rank.SPARE,
        ),
        Map("Outline of the mean image", outlines, edge, decimals=0, legend=plots.OVERLAP, empty="outside"),
    ]
    figure = new_figure(9, 2.8, left=0.08, right=0.97, bottom=0.17, top=0.9, wspace=0.35)
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    plots.histograms(left, read_results(histogram))
    plots.paired(right, read_results(agreement), measures)
    caption = (
        "Left: the mean image's intensities, on a log scale; the warp should change only those at the head's "
        "edge. Right: each subject's mean image against the others'. A functional warp ignores anatomy, so a "
        "small fall in everyone is expected, and is no fault."
    )
    return Section(
        "Mean image",
        [Maps(maps), Paragraph(edge), Figure(figure, caption, [histogram, agreement])],
        collapsed=True,
    )
