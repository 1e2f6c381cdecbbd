"""The evidence for the verdict, and anything that should weaken trust in it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from bids_fnorm.analyses.verdict.rule import ARMS
from bids_fnorm.anatomy.known_networks import by_system
from bids_fnorm.errors import listing
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary
from bids_fnorm.outputs.template import read_description
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Paragraph, Section, Table, new_figure
from bids_fnorm.report.panels import subject_lines
from bids_fnorm.report.wording import counted, network_label

_NETWORKS = (
    "Agreement is how well a subject's networks match the others', in data that no warp was fitted or tuned on. "
    "Left: one line a subject. Right: the change for each subject (dots), with its mean and 95% interval. A gain is "
    "real if the own warp is clearly right of zero and of all three controls."
)
_EVOKED = (
    "The same for the evoked responses: the mean correlation of each condition's map with each other subject's, over "
    "all conditions and blind to the groups. If they clearly agree less, the verdict is never that it helped."
)
_SHORT = {
    "after": "own warp",
    "blurred": "blur alone",
    "shared": "cohort's mean warp",
    "swapped": "another's warp",
}


def build(out: Path) -> Section | None:
    """Warnings, then the gain beside its controls."""
    summary = read_group_summary(out)
    if not names.group_table(out, "quality").exists():
        return None
    blocks: list[Block] = [Paragraph(text, warning=True) for text in _warnings(out, summary)]
    blocks += [Paragraph(summary["sentence"]), Paragraph(summary["fitted_and_held_out"])]
    if "arms" in summary:
        path = names.group_table(out, "agreement")
        table, evoked = read_results(path), summary["evoked"]
        blocks += [
            Figure(_figure(table, summary["arms"]), _NETWORKS, [path]),
            _by_network(out, summary["networks"]),
        ]
        numbers = [
            _table(out, summary["arms"], "The networks. Smoothness is the maps' full width at half maximum.")
        ]
        if evoked:
            own = (
                table.filter(like="evoked_")
                .rename(columns=lambda name: name.removeprefix("evoked_"))
                .dropna()
            )
            blocks.append(Figure(_figure(own, evoked["arms"]), _EVOKED, [path]))
            numbers.append(_table(out, evoked["arms"], "The evoked responses."))
        blocks.append(Section("The same in numbers", numbers, collapsed=True))
    return Section("Verdict", blocks, about="The evidence, beside its controls")


def _warnings(out: Path, summary: dict[str, Any]) -> Iterator[str]:
    quality = read_results(names.group_table(out, "quality"))
    folded = quality["participant_id"][quality["min_jacobian"] <= 0]
    flagged = quality["participant_id"][quality["flags"].notna()]
    if summary["verdict"] == "worse":
        yield (
            "Use the results from before the warp. A few maps may still gain, above all those of the "
            "networks that the warp was fitted to; the verdict counts every network."
        )
        if summary["settings"]["regularization"] != "auto":
            yield "A fixed regularization can overfit, as the papers' does. Try --regularization auto."
    if len(folded):
        yield f"The warp folds, and has no inverse, in {counted(len(folded), 'subject')}: {listing(folded, 12)}."
    if len(flagged) > len(folded):
        cases = [f"{row.participant_id} ({row.flags})" for row in quality.dropna(subset="flags").itertuples()]
        yield f"The table under Warps flags {counted(len(flagged), 'subject')}: {listing(cases, 4)}."
    if not quality["max_displacement_mm"].any():
        yield "Cross-validation found nothing that a warp would mend, so nobody was moved."
    if (shared_mm := summary["mean_warp_mm"]) > 1:
        yield (
            f"These subjects share a mean warp of {shared_mm:.1f} mm, which can change voxel counts "
            "without aligning anyone."
        )
    if (space := read_description(out / names.TEMPLATE)["Space"]) != summary["space"]:
        yield f"The template is in the space {space}, and the runs in {summary['space']}."
    if not summary["has_confounds"]:
        yield "No run has a confounds table, so motion was neither regressed out nor censored."


def _figure(table: pd.DataFrame, arms: dict[str, Any]) -> matplotlib.figure.Figure:
    figure = new_figure(10, 2.7, left=0.08, right=0.98, bottom=0.18, top=0.96, wspace=0.5)
    pairs, gains = figure.subplots(1, 2, width_ratios=(1, 2.4))
    subject_lines(pairs, table)
    pairs.set_ylabel("agreement with the others (r)")
    spread = np.linspace(-0.22, 0.22, len(table))
    for row, arm in enumerate(_SHORT):
        gain, colour = arms[arm]["gain"], COLOURS["after" if arm == "after" else "control"]
        gains.plot(table[arm] - table["before"], row + spread, "o", color=colour, ms=3, alpha=0.45)
        gains.plot([gain["low"], gain["high"]], [row, row], color="black", lw=2)
        gains.plot(gain["mean"], row, "D", color=colour, mec="black")
    gains.axvline(0, color="black", lw=0.6)
    gains.set(
        yticks=range(len(_SHORT)),
        yticklabels=_SHORT.values(),
        ylim=(len(_SHORT) - 0.5, -0.5),
        xlabel="change in agreement from no warp",
    )
    return figure


def _by_network(out: Path, networks: list[dict[str, Any]]) -> Figure:
    networks = [networks[index] for index in by_system([one["name"] for one in networks])]
    figure = new_figure(10, 3.2)
    axes = figure.subplots()
    for place, one in enumerate(networks):
        axes.bar(place, one["gain"]["mean"], color=COLOURS["after" if one["gains"] else "control"])
        axes.plot([place] * 2, [one["gain"]["low"], one["gain"]["high"]], color="black", lw=1)
    labels = [network_label(one["component"], one["name"]) for one in networks]
    axes.set_xticks(
        range(len(networks)),
        labels,
        rotation=40,
        ha="right",
        rotation_mode="anchor",
        fontsize=9 if len(networks) < 30 else 7,
        parse_math=False,
    )
    axes.axhline(0, color="black", lw=0.6)
    axes.set_ylabel("change in agreement")
    caption = (
        "Each network's change from no warp, with its 95% interval. Orange networks gained beyond every control, "
        "and more than half must. A large gain in a few is the mark of artefacts that follow the anatomy."
    )
    return Figure(figure, caption, [names.summary(out)])


def _table(out: Path, arms: dict[str, Any], caption: str) -> Table:
    rows = [(ARMS[arm], s["agreement"], *s["gain"].values(), s.get("fwhm_mm")) for arm, s in arms.items()]
    table = pd.DataFrame(
        rows, columns=["Arm or control", "Agreement (r)", "Gain", "95% low", "95% high", "Smoothness, mm"]
    )
    decimals = dict.fromkeys(table.columns, 3) | {"Smoothness, mm": 1}
    return Table(table.dropna(axis=1), caption, [names.summary(out)], decimals=decimals)
