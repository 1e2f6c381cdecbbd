"""What each revision of a method put right, and what becomes of a folder that an earlier one made."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path

from bids_fnorm.analyses import verdict
from bids_fnorm.analyses.catalogue import CATALOGUE
from bids_fnorm.engine.records import EXPIRED, Records
from bids_fnorm.engine.revisions import outdated
from bids_fnorm.engine.steps import Step, with_dependants
from bids_fnorm.errors import UsageError
from bids_fnorm.outputs import names

logger = logging.getLogger(__name__)

_MISREAD = (
    "volumes that XCP-D cut out were taken as evenly spaced, runs from fMRIPrep before 20.2.4 started half a TR "
    "early, and finer runs were aliased"
)
# For each kind of step: its results in words, and one text for each revision after the first.
CORRECTIONS: dict[str, tuple[str, tuple[str, ...]]] = {
    "preprocess": (
        "the preprocessed runs",
        ("the warp squeezed the brain where the slices end, and without a T1w image filled lost signal",),
    ),
    "reduce": (
        "the reduced runs",
        (f"they lacked the spectra that tell networks from artefacts; {_MISREAD}",),
    ),
    "template": (
        "the template and warps",
        (
            "vessels and other artefacts could pass for networks, and pull the warps, and adult anatomy "
            "was used in other spaces",
            "slow background noise could make a vessel pass for a network, above all with coarse voxels",
        ),
    ),
    "warp": ("the warps", ()),
    "runs": (
        "the warped runs and their reductions",
        (
            "the reductions kept too little for connectivity, classification, the verdict and the task ICA; "
            + _MISREAD,
        ),
    ),
    "model": (
        "the first-level maps",
        (
            "runs had equal weight however imprecise, AR(1) noise left z too large, and effects for a unit of "
            "the regressor were called percent signal change; " + _MISREAD,
            "in a run with missing values, the volumes before the steady state helped to fill them",
        ),
    ),
    "group-verdict": ("the verdict", verdict.CORRECTIONS),
    **{f"group-{name}": (analysis.title, analysis.corrections) for name, analysis in CATALOGUE.items()},
}
REVISIONS = {kind: 1 + len(texts) for kind, (_, texts) in CORRECTIONS.items()}
# People may have applied the warps elsewhere, so these never change unasked.
_UP_TO_THE_WARP = ("preprocess", "reduce", "template", "warp")


def bring_up_to_date(records: Records, steps: Iterable[Step], pages: Iterable[Path], dry_run: bool) -> bool:
    """If the call adds work, expire the outdated steps after the warp; say what is kept and what is not.

    It adds work if some of its ``steps`` are not done or its ``pages`` are missing. Returns False if the
    folder is outdated and must be left exactly as it is.
    """
    if not (earlier := outdated(records)):
        return True
    pending = {step.name for step in steps if not records.is_done(step)}
    if (
        "template" in pending & earlier.keys()
    ):  # it would keep its id, and so the warps that were fitted to it
        raise UsageError(
            f"The template lacks files in {records.out / names.TEMPLATE} or {records.folder}, and the method that "
            "made it has been corrected since. Restore them, or add --overwrite to redo it and the warps."
        )
    adds_work = bool(pending) or not all(page.exists() for page in pages)
    fixed = _UP_TO_THE_WARP if records.read("template") else ("preprocess",)
    redone = [name for name in earlier if adds_work and records.kind(name) not in fixed]
    if kept := [name for name in earlier if name not in redone]:
        logger.warning(
            "A newer method would correct these results, which are kept as they are. --overwrite redoes them:%s",
            _described(records, {name: earlier[name] for name in kept}),
        )
    if redone:
        logger.warning(
            "No test may mix two revisions of a method, so these results are redone for everyone:%s",
            _described(records, {name: earlier[name] for name in redone}),
        )
    # Dependants go first: if this is cut short, what remains is still outdated and is found again.
    for name in () if dry_run else reversed(with_dependants(records.everything(), redone)):
        records.expire(name)
    return adds_work


def expired_subjects(records: Records) -> set[str]:
    """Those who have a step that ``bring_up_to_date`` expired, and that is not yet redone."""
    expired = [name for name, record in records.everything().items() if record["id"] == EXPIRED]
    return {name.split("-")[1] for name in expired if name.startswith(("runs-", "model-"))}


def _described(records: Records, revisions: Mapping[str, int]) -> str:
    lines = []
    for kind, (results, texts) in CORRECTIONS.items():
        if made := [revision for name, revision in revisions.items() if records.kind(name) == kind]:
            lines.append(f"\n  - {results}: {'; '.join(texts[min(made) - 1 :])}.")
    return "".join(lines)
