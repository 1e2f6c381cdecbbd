"""How stiff the warps are and why, how far they move, and each subject's quality."""

from pathlib import Path

from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary
from bids_fnorm.outputs.template import read_description
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Maps, Paragraph, Section, Table, new_figure
from bids_fnorm.report.maps import Layer, Map, Rank

_COLUMNS = {
    "participant_id": "Subject",
    "agreement_gain": "Gain",
    "displacement_mm": "Warp, mm",
    "max_displacement_mm": "Largest, mm",
    "min_jacobian": "Least Jacobian",
    "max_jacobian": "Greatest Jacobian",
    "reliability": "Reliability",
    "mean_fd_mm": "Motion, mm",
    "rest_minutes": "Fitted, min",
    "flags": "Flags",
}


def build(out: Path) -> Section | None:
    """The cross-validation curve, the map of displacement and the quality table."""
    path = names.group_table(out, "quality")
    if not path.exists():
        return None
    quality, blocks = read_results(path), [_regularization(out)]
    if quality["max_displacement_mm"].any():
        moved = names.group_file(out, "displacement", "nii.gz")
        caption = "How far each place is moved, as the root mean square over subjects."
        layers = [Layer("all subjects", moved)]
        shown = Map(
            "How far the warps move", layers, caption, "length (mm)", palette="amount", rank=Rank.CHECK
        )
        blocks.append(Maps([shown]))
    caption = (
        "Gain is the rise in held-out agreement. A Jacobian of 1 leaves volume alone, and 0 or less is a fold. "
        "Reliability compares the halves of the fitted runs; motion is mean framewise displacement. "
        "Flagged subjects stay in."
    )
    table = quality.assign(flags=quality["flags"].astype(object).fillna(""))[list(_COLUMNS)].rename(
        columns=_COLUMNS
    )
    pages = {name: f"{name}.html" for name in quality["participant_id"]}
    decimals = dict.fromkeys(_COLUMNS.values(), 2) | {
        "Gain": 3,
        "Warp, mm": 1,
        "Largest, mm": 1,
        "Fitted, min": 1,
    }
    people = Table(table, f"{caption} A name leads to the subject's own page.", [path], pages, decimals)
    return Section("Warps", [people, *blocks], about="Each subject's warp, and how stiff the warps are")


def _regularization(out: Path) -> Block:
    folder = out / names.TEMPLATE
    asked = read_group_summary(out)["settings"]["regularization"]
    path = names.template_file(folder, "curve")
    if asked != "auto":
        return Paragraph(
            f"The regularization was fixed at {asked:g}; --regularization auto lets the data choose."
        )
    fit = read_description(folder)["Fit"]
    if not path.exists():
        return Paragraph(f"The regularization is the template's, {fit['Weight']:g}.")
    curve, figure = read_results(path), new_figure(10, 2.6, left=0.09, right=0.74, bottom=0.19, top=0.96)
    axes = figure.subplots()
    lines = curve.groupby("length_mm") if "length_mm" in curve else [(None, curve)]
    for (length_mm, line), colour, marker in zip(lines, ("first", "before", "second"), "osD", strict=False):
        label = f"warps of length {length_mm:g} mm" if length_mm else "warp"
        axes.errorbar(
            line["regularization"],
            line["gain"].astype(float),
            line["error"].astype(float),
            color=COLOURS[colour],
            marker=marker,
            ms=4,
            label=label,
        )
    axes.axhline(0, color="black", lw=0.8, label="no warp" + ("" if fit["Weight"] else " (chosen)"))
    if fit["Weight"]:
        length = f", {fit['LengthMM']:g} mm" if fit["LengthMM"] else ""
        axes.axvline(
            fit["Weight"], color=COLOURS["after"], ls="--", label=f"chosen: {fit['Weight']:g}{length}"
        )
    limits = (2 * curve["regularization"].max(), curve["regularization"].min() / 2)
    axes.set(
        xscale="log",
        xlim=limits,
        xlabel="regularization (stiff on the left, free on the right)",
        ylabel="held-out gain (r)",
    )
    figure.legend(loc="center right", frameon=False)
    caption = (
        "Cross-validation: how much better a warp fitted to one part of a subject's fitted runs predicts "
        "another part, with standard errors. A fall on the right is overfitting; a missing point means that a warp "
        "folded. Length is the distance over which displacements stay alike. Unless some point is two standard "
        "errors above zero, nobody is warped."
    )
    return Figure(figure, caption, [path])
