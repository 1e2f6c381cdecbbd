"""A methods paragraph with references, from what really ran."""

import re
from pathlib import Path
from typing import Any

from bids_fnorm.dataset import names
from bids_fnorm.dataset.confounds import REST_FD_MM, TASK_FD_MM
from bids_fnorm.dataset.files import read_json
from bids_fnorm.dataset.template import Template, read_template
from bids_fnorm.report.blocks import Paragraph, Section

_REFERENCES = {
    "Ablin": "Ablin P, Cardoso JF, Gramfort A (2018). Faster independent component analysis by preconditioning "
    "with Hessian approximations. IEEE Transactions on Signal Processing 66, 4040-4049.",
    "Ashburner and": "Ashburner J, Friston KJ (1999). Nonlinear spatial normalization using basis functions. "
    "Human Brain Mapping 7, 254-266.",
    "Ashburner 2007": "Ashburner J (2007). A fast diffeomorphic image registration algorithm. NeuroImage 38, 95-113.",
    "Calhoun et al. 2001": "Calhoun VD, Adali T, Pearlson GD, Pekar JJ (2001). A method for making group inferences "
    "from functional MRI data using independent component analysis. Human Brain Mapping 14, 140-151.",
    "Çetin": "Çetin MS, Khullar S, Damaraju E, Michael AM, Baum SA, Calhoun VD (2015). Enhanced disease "
    "characterization through multi network functional normalization in fMRI. Frontiers in Neuroscience 9, 95.",
    "Himberg": "Himberg J, Hyvärinen A, Esposito F (2004). Validating the independent components of neuroimaging "
    "time series via clustering and visualization. NeuroImage 22, 1214-1222.",
    "Khullar": "Khullar S, Michael AM, Cahill ND, Kiehl KA, Pearlson G, Baum SA, Calhoun VD (2011). "
    "ICA-fNORM: spatial normalization of fMRI data using intrinsic group-ICA networks. "
    "Frontiers in Systems Neuroscience 5, 93.",
}
_CONFOUNDS = {
    "basic": "six motion parameters and the white matter and CSF signals",
    "motion": "six motion parameters",
    "full": "six motion parameters and the white matter and CSF signals, with their derivatives and squares",
    "compcor": "six motion parameters and anatomical CompCor components",
    "gsr": "six motion parameters and the white matter, CSF and global signals",
}
_TARGETS = {
    "fnorm": "map of the {networks} network was fitted to the group's mean map (ICA-fNORM; Khullar et al. 2011)",
    "mfnorm": "maps of {networks} were fused by morphological wavelet and fitted to the group's fused mean maps "
    "(ICA-mfNORM; Çetin et al. 2015)",
    "sst": "mean EPI was fitted to the study's mean EPI (the control of Çetin et al. 2015)",
}


def build(out: Path) -> Section:
    """The paragraphs of the normalization and of each analysis that ran, then all that they cite."""
    summary = read_json(names.summary(out))
    own = [f"{len(summary['subjects'])} subjects were analysed with bids-fnorm {summary['version']}."]
    if summary["method"] != "none":
        template = read_template(out / names.TEMPLATE)
        own += [_cleaning(summary), _networks(template), _warps(summary, template), _scoring(summary)]
    texts, cited = [" ".join(own)], [full for key, full in _REFERENCES.items() if key in " ".join(own)]
    for name, outcome in summary["analyses"].items():
        if outcome["status"] == "done" and (path := names.analysis_summary(out, name)).exists():
            described = read_json(path)
            texts.append(described.get("methods", ""))
            cited += described.get("references", [])
    # Two parts may spell one reference differently; its first author and year tell it.
    distinct = {
        (text.split()[0].strip(","), *re.findall(r"(?:19|20)\d\d", text)[:1]): text
        for text in reversed(cited)
    }
    listed = Section("References", [Paragraph(text) for text in sorted(distinct.values())])
    return Section("Methods", [Paragraph(text) for text in texts if text] + ([listed] if distinct else []))


def _cleaning(summary: dict[str, Any]) -> str:
    strategy = summary["settings"]["confounds"]
    text = f"Runs in the space {summary['space']} were analysed on {summary['grid']}"
    text += (
        ", after the built-in preprocessing without distortion correction. "
        if summary["preprocessed_here"]
        else ". "
    )
    if strategy == "none" or not summary["has_confounds"]:
        return (
            text
            + "Slow drift was removed; no confounds were regressed out and no volumes censored for motion."
        )
    return text + (
        f"Slow drift and {_CONFOUNDS[strategy]} were regressed out, and volumes with a framewise displacement above "
        f"{REST_FD_MM:g} mm at rest or {TASK_FD_MM:g} mm in a task were censored."
    )


def _networks(template: Template) -> str:
    settings, count = template.description["Settings"], len(template.table)
    source = f"the rest of {len(template.description['Subjects'])} subjects"
    source += " of an earlier study" if "CopiedFrom" in template.description else ""
    if template.description["Decomposition"]["Iq"] is None:
        return f"{count} reference maps guided the estimation of networks in {source} (GIG-ICA)."
    runs, order = settings["icasso_runs"], " (their number by MDL)" * (settings["n_components"] == "mdl")
    stability = f", with stability from {runs} ICASSO runs (Himberg et al. 2004)" * (runs > 1)
    chosen = "by the user" if settings["networks"] else "automatically, by reliability, tissue and motion"
    return (
        f"Group ICA (Calhoun et al. 2001) of {source}, smoothed by {settings['smoothing_fwhm']:g} mm, gave {count} "
        f"components{order} by Infomax (Ablin et al. 2018){stability}; {template.chosen.sum()} were chosen {chosen}."
    )


def _warps(summary: dict[str, Any], template: Template) -> str:
    settings, asked = summary["settings"], summary["settings"]["regularization"]
    weight = template.description["Fit"]["Weight"] if asked == "auto" else asked
    if weight is None:
        return "Cross-validation on rest preferred no warp to any, so the runs were left where they were."
    how = f"a regularization of {weight:g}" + (
        ", chosen by cross-validation on rest" if asked == "auto" else ""
    )
    if settings["method"] == "diffeo":
        fit = (
            f"maps of these networks were aligned with the group's, each as its own channel, by a stationary "
            f"velocity field (Ashburner 2007) with {how}, extending the method of Khullar et al. (2011)"
        )
    else:
        fit = _TARGETS[settings["method"]].format(networks=", ".join(template.table["name"][template.chosen]))
        fit += (
            f" with {'x'.join(map(str, settings['dct_basis']))} cosines (Ashburner and Friston 1999), "
            f"{settings['dct_penalty']} energy, {settings['dct_iterations']} iterations and {how}"
        )
    return (
        f"Each subject's {fit}. The template cohort's mean warp was removed, and task runs were warped with one "
        "cubic interpolation."
    )


def _scoring(summary: dict[str, Any]) -> str:
    text = ""
    if "arms" in summary:
        text = (
            "The benefit was measured in the task runs as the mean correlation between subjects' network maps, "
            "with a jackknife interval, against another subject's warp, the mean warp and matched blur. "
        )
    for task, model in summary["models"].items():
        drift = (
            f"a {model['high_pass_s']:g} s high-pass filter"
            if model["high_pass_s"]
            else "no high-pass filter"
        )
        own = (
            ""
            if model["confounds"] is None
            else f", with the confounds {', '.join(model['confounds']) or 'left out'}"
        )
        text += f"The {task} task was modelled with the {model['hrf'].upper()} response and {drift}{own}. "
    if summary["models"]:
        text += (
            f"Both arms were smoothed by {summary['settings']['smoothing_fwhm']:g} mm within one mask and fitted "
            "with AR(1) noise, and runs were combined by fixed effects."
        )
    return text.strip()
