"""Several output folders side by side."""

from pathlib import Path
from typing import Any

import pandas as pd

from bids_fnorm.analyses.before_after import plots
from bids_fnorm.analyses.other_outputs import FOLDER
from bids_fnorm.errors import listing
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary, read_summary
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Maps, Section, Table, new_figure
from bids_fnorm.report.maps import Layer, Map
from bids_fnorm.report.wording import cautions

_OVERVIEW = {
    "map": "Map",
    "output": "Output",
    **plots.GAIN_COLUMNS,
}


def build(out: Path) -> Section | None:
    """What each folder ran, an overview, and a collapsed sub-section for each map that they share."""
    if not (summary := read_summary(out, "compare")):
        return None
    own, *others = summary["outputs"]
    outputs = pd.DataFrame([own | {"verdict": read_group_summary(out)["verdict"]}, *others])
    path = names.analysis_summary(out, "compare")
    blocks: list[Block] = [
        Table(outputs.rename(columns=str.capitalize), "The output folders. The first is this one.", [path])
    ]
    blocks += cautions(summary)
    if targets := summary["targets"]:
        path = names.group_file(out, "overview", "tsv", FOLDER)
        caption = (
            "Every folder measured with this run's thresholds, in the voxels that all cover. Mean t is over "
            "the same voxels for all: those that pass in any folder and arm."
        )
        blocks.append(
            Table(
                read_results(path)[list(_OVERVIEW)].rename(columns=_OVERVIEW),
                caption,
                [path],
                decimals=plots.GAIN_DECIMALS,
            )
        )
        blocks += [_target(out, target, summary["threshold"]) for target in targets[: plots.MOST_MAPS]]
        blocks += plots.left_out(len(targets), FOLDER)
    path = names.group_file(out, "agreement", "tsv", FOLDER, desc="mean")
    if path.exists():
        blocks.append(Section("Mean images", [_mean_images(path)], collapsed=True))
    verdicts = listing((f"{one['output'].partition(': ')[2]} ({one['verdict']})" for one in others), 4)
    finding = f"The other folders, with their verdicts: {verdicts}."
    return Section(
        "Other outputs", blocks, about="This folder beside those of --compare-with", finding=finding
    )


def _target(out: Path, target: dict[str, Any], threshold: float) -> Section:
    overlap, threshogram, regions = (
        names.group_file(out, suffix, extension, FOLDER, **target["entities"])
        for suffix, extension in [("overlap", "nii.gz"), ("threshogram", "tsv"), ("regions", "tsv")]
    )
    passes = f"t > {threshold:g} and the false discovery rate is passed"
    layers = [Layer(label, overlap, index) for index, label in enumerate(target["outputs"])]
    caption = f"Where {passes}: before only, after only or in both; one row a folder."
    title = f"{target['title']}, overlap in each folder"
    where = Map(title, layers, caption, decimals=0, legend=plots.OVERLAP, empty="in neither arm")
    figure = new_figure(10, 2.8)
    profiles = read_results(threshogram).groupby("output", sort=False)
    for axes, (label, own) in zip(
        figure.subplots(1, len(layers), sharex=True, sharey=True), profiles, strict=True
    ):
        plots.differences(axes, own["t"], own["brain_difference"], str(label))
        axes.label_outer()
    blocks: list[Block] = [
        Maps([where]),
        Figure(
            figure, "Whole-brain difference threshograms: above zero, the warp added voxels.", [threshogram]
        ),
    ]
    table = read_results(regions)
    if not (table := table[table["threshold"] == threshold]).empty:
        whole = {f"gain %, {label}": 0 for label in target["outputs"]}
        caption = f"Voxels where {passes}, in the largest regions. The file has every measure and region."
        blocks.append(Table(_side_by_side(table), caption, [regions], decimals=whole))
    return Section(target["title"], blocks, collapsed=True)


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.drop_duplicates("label").set_index("label").head(plots.MOST_REGIONS)
    shown = shown[["region", "voxels_before"]].rename(columns={"voxels_before": "before"})
    for output, rows in table.groupby("output", sort=False):
        own = rows.set_index("label").reindex(shown.index)
        shown[f"after, {output}"] = own["voxels_after"].fillna(0).astype(int)
        shown[f"gain %, {output}"] = own["voxels_gain_percent"]
    return shown.reset_index(drop=True)


def _mean_images(path: Path) -> Figure:
    groups = dict(list(read_results(path).groupby("output", sort=False)))
    boxes = {"before": next(iter(groups.values()))["before"]} | {
        label: own["after"] for label, own in groups.items()
    }
    figure = new_figure(8, 2.8)
    axes = figure.subplots()
    axes.boxplot([values.dropna() for values in boxes.values()], medianprops={"color": COLOURS["after"]})
    axes.set_xticks(range(1, len(boxes) + 1), [str(label)[:18] for label in boxes], parse_math=False)
    axes.set_ylabel("r with the others")
    axes.ticklabel_format(axis="y", useOffset=False)
    caption = (
        "Each subject's mean image against the others' mean, before and after each folder's warp. sst aligns "
        "these very images, so it should lead here; that says nothing about function."
    )
    return Figure(figure, caption, [path])
