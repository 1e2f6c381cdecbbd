"""A methods paragraph with references, from what really ran."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary, read_summary
from bids_fnorm.outputs.template import Template, read_template
from bids_fnorm.report.blocks import Block, Paragraph, Section
from bids_fnorm.report.sections.cleaning_methods import cleaning_methods
from bids_fnorm.report.sections.first_level_methods import first_level_methods
from bids_fnorm.report.sections.references import cited_in

_ORDERS = {
    "mdl": " (their number by MDL)",
    "auto": " (20 where the data allowed, and more to make room for artefacts)",
}
_TARGETS = {
    "fnorm": "map of the {networks} network was fitted to the group's mean map (ICA-fNORM; Khullar et al., 2011)",
    "mfnorm": "maps of {networks} were fused by morphological wavelet and fitted to the group's fused mean maps "
    "(ICA-mfNORM; Çetin et al., 2015)",
    "sst": "mean EPI was fitted to the study's mean EPI (the control of Çetin et al., 2015)",
}


def build(out: Path, works: Mapping[str, str]) -> Section:
    """The paragraphs of the normalization and each analysis, and their references, some from ``works``."""
    summary = read_group_summary(out)
    own = [f"{len(summary['subjects'])} subjects were analysed with bids-fnorm {summary['version']}."]
    if partly := {entry["subject"] for entry in summary["left_out"]} & set(summary["subjects"]):
        own[0] += f" Of these, {len(partly)} had data left out of some analyses."
    if summary["method"] != "none":
        template = read_template(out / names.TEMPLATE)
        own = [
            f"{own[0]} {cleaning_methods(summary)}",
            f"{summary['fitted_and_held_out']} {_networks(template)} {_warps(summary, template)}",
            _scoring(summary),
        ]
    done = [name for name, outcome in summary["analyses"].items() if outcome["status"] == "done"]
    texts = [*own, *((read_summary(out, name) or {}).get("methods", "") for name in done)]
    blocks: list[Block] = [Paragraph(text) for text in texts if text]
    if cited := cited_in(" ".join(texts), works):
        blocks.append(Section("References", [Paragraph(work) for work in cited]))
    return Section("Methods", blocks, about="Text for a paper, from what really ran")


def _networks(template: Template) -> str:
    settings, count = template.description["Settings"], len(template.table)
    kind = {"rest": "rest", "task": "task runs", "all": "runs"}[template.description.get("FitOn", "rest")]
    source = f"the {kind} of {len(template.description['Subjects'])} subjects"
    source += " of an earlier study" if "CopiedFrom" in template.description else ""
    if template.description["Decomposition"]["Iq"] is None:
        return f"{count} reference maps guided the estimation of networks in {source} (GIG-ICA)."
    runs, order = settings["icasso_runs"], _ORDERS.get(settings["n_components"], "")
    stability = f", with stability from {runs} ICASSO runs (Himberg et al., 2004)" * (runs > 1)
    measures = (
        "reliability, tissue and motion"
        if template.table["motion"].notna().any()
        else "reliability and tissue"
    )
    measures = "spectrum, " * ("slow" in template.table) + measures
    chosen = "by the user" if settings["networks"] else f"automatically, by {measures}"
    return (
        f"Group ICA (Calhoun et al., 2001) of {source}, smoothed by {settings['smoothing_fwhm']:g} mm, gave {count} "
        f"components{order} by Infomax (Ablin et al., 2018){stability}; {template.chosen.sum()} were chosen {chosen}."
    )


def _warps(summary: dict[str, Any], template: Template) -> str:
    settings, asked = summary["settings"], summary["settings"]["regularization"]
    weight = template.description["Fit"]["Weight"] if asked == "auto" else asked
    if weight is None:
        return "Cross-validation preferred no warp to any, so the runs were left where they were."
    how = f"a regularization of {weight:g}" + (", chosen by cross-validation" if asked == "auto" else "")
    if settings["method"] == "diffeo":
        fit = (
            f"maps of these networks were aligned with the group's, each as its own channel, by a stationary "
            f"velocity field (Ashburner, 2007) with {how}, extending the method of Khullar et al. (2011)"
        )
    else:
        fit = _TARGETS[settings["method"]].format(networks=", ".join(template.table["name"][template.chosen]))
        fit += (
            f" with {'x'.join(map(str, settings['dct_basis']))} cosines (Ashburner and Friston, 1999), "
            f"{settings['dct_penalty']} energy, {settings['dct_iterations']} iterations and {how}"
        )
    return (
        f"Each subject's {fit}. The template cohort's mean warp was removed, and runs were warped with one "
        "cubic interpolation."
    )


def _scoring(summary: dict[str, Any]) -> str:
    text = ""
    if "arms" in summary:
        text = (
            "The benefit was measured in the held-out data as the multiple correlation of each subject's network maps "
            "with each of the others' mean maps"
            + ", and as the correlation between subjects' evoked responses"
            * bool(summary["evoked"])
            + ", against another subject's warp, the mean warp and matched blur. Its intervals have about twice a "
            "paired t-test's standard error, as each subject also enters the others' values. "
        )
    return (text + first_level_methods(summary)).strip()
