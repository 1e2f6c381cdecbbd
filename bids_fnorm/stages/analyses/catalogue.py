"""The group analyses: what each depends on, and so its step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bids_fnorm.dataset import fingerprints, names
from bids_fnorm.dataset.participants import GroupDesign
from bids_fnorm.settings import ANALYSES, Settings
from bids_fnorm.stages.control.steps import Step, needing, plain

_DESIGN = ("group_column", "groups", "covariates")
_TABLES = ("atlas", "region", "t_threshold", "fdr")


@dataclass(frozen=True)
class Analysis:
    """An analysis's ``title``, the ``options`` that it reads, and the analyses that it comes ``after``."""

    title: str
    options: tuple[str, ...]
    after: tuple[str, ...] = ()


# In the order they run. Each is a module of stages.analyses, and sees only the group options listed here.
CATALOGUE = {
    "glm": Analysis("Group GLM", (*_DESIGN, "fdr")),
    "ica": Analysis("Group ICA of the task runs", (*_DESIGN, "random_seed")),
    "before_after": Analysis("Before and after", _TABLES, ("glm", "ica")),
    "compare": Analysis("Comparison with other outputs", _TABLES, ("before_after",)),
    "fnc": Analysis("Network connectivity", (*_DESIGN, "fdr", "fnc_remove_evoked"), ("ica",)),
    "classify": Analysis("Classification", (*_DESIGN, "fnc_remove_evoked", "random_seed"), ("ica",)),
    "jica": Analysis(
        "Joint ICA", (*_DESIGN, "fdr", "atlas", "jica_components", "jica_features", "random_seed")
    ),
}
GROUP_OPTIONS = {option for analysis in CATALOGUE.values() for option in analysis.options}


def group_steps(
    settings: Settings, design: GroupDesign, needs: Mapping[str, str], maps: Mapping[str, str]
) -> dict[str, Step]:
    """The step of each analysis asked for, on the subjects' steps (``needs``) or on outside ``maps``."""
    steps: dict[str, Step] = {}
    for name in _asked(settings):
        analysis, extras = CATALOGUE[name], dict(maps)
        own = {**needs, **needing(*(steps[other] for other in analysis.after if other in steps))}
        if name == "compare":  # a cheap look at other folders, which follows them as they change
            own |= {str(f): fingerprints.fingerprint(names.summary(f)) for f in settings.compare_with or ()}
        if "groups" in analysis.options:
            own["the order of the groups"] = str(design.names)
            extras |= _people(design)
        used = plain(settings, *analysis.options)
        files = fingerprints.of_named_files([used.get("atlas") or "", *(used.get("region") or ())])
        steps[name] = Step(f"group-{name}", used, files, extras, own)
    return steps


def _asked(settings: Settings) -> list[str]:
    """The analyses asked for, with those that they need or bring along, in order."""
    asked = set(settings.analyses or ANALYSES)
    if asked & {"fnc", "classify"}:
        asked.add("ica")
    if asked & {"glm", "ica"}:
        asked.add("before_after")
    if settings.compare_with:
        asked.add("compare")
    return [name for name in CATALOGUE if name in asked]


def _people(design: GroupDesign) -> dict[str, Any]:
    people: dict[str, Any] = {}
    for subject, group in design.members.items():
        people[f"the group of sub-{subject} in participants.tsv"] = group
    for name, column in design.covariates.items():
        people |= {f"{name} of sub-{s} in participants.tsv": float(value) for s, value in column.items()}
    return people
