"""The names of everything in an output folder."""

import re
from collections.abc import Mapping
from pathlib import Path

SPACE = "fnorm"
ARMS = ("before", "after")
TEMPLATE = f"tpl-{SPACE}"
PREPROCESSED = Path("sourcedata/preprocessed")

# BIDS order for the entities that BIDS has; any other goes at the "*".
_ORDER = (
    *("sub", "tpl", "ses", "from", "to", "mode", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"),
    *("space", "contrast", "*", "label", "desc", "stat"),
)

_TEMPLATE_PARTS = {
    "description": "template.json",
    "table": "networks.tsv",
    "curve": "regularization.tsv",
    "mask": f"{TEMPLATE}_desc-brain_mask.nii.gz",
    "networks": f"{TEMPLATE}_desc-ICA_components.nii.gz",
    "target": f"{TEMPLATE}_desc-template_components.nii.gz",
    "shared": f"{TEMPLATE}_desc-shared_xfm.nii.gz",
}

# What we write and BIDS has no name for.
BIDSIGNORE = (
    "*.html",
    "group",
    "*_xfm.*",
    "*_jacobian.*",
    "*_components.*",
    f"{TEMPLATE}/networks.*",
    f"{TEMPLATE}/regularization.*",
    f"{TEMPLATE}/template.json",
    "*_statmap.*",
    "*_timeseries.*",
    "*_boldref.*",
    "*_reduction.*",
    "*_quality.*",
)


def file_name(entities: Mapping[str, object], suffix: str, extension: str) -> str:
    """A BIDS-style name. Entities that are ``None`` are left out; a label cannot leave its folder."""
    present = {key: str(value) for key, value in entities.items() if value is not None}
    for key, label in present.items():
        if not re.fullmatch(r"[A-Za-z0-9+]+", label):
            raise ValueError(f"{key} label {label!r} may hold only letters, digits and +")
    keys = sorted(present, key=lambda key: _ORDER.index(key if key in _ORDER else "*"))
    return "_".join([*(f"{key}-{present[key]}" for key in keys), suffix]) + "." + extension.lstrip(".")


def entities_of(path: Path) -> dict[str, str]:
    """The entities in a name that ``file_name`` made."""
    return dict(part.split("-", 1) for part in path.name.split("_")[:-1])


def group_file(out: Path, suffix: str, extension: str, folder: str | None = None, **entities: object) -> Path:
    """A file in ``group/``, or in its sub-``folder``."""
    return out / "group" / (folder or "") / file_name(entities, suffix, extension)


def subject_file(out: Path, subject: str, suffix: str, extension: str, **entities: object) -> Path:
    """A file in a subject's ``func/`` folder, under its session if ``ses`` is among the entities."""
    session = f"ses-{entities['ses']}" if entities.get("ses") else ""
    return (
        out / f"sub-{subject}" / session / "func" / file_name({**entities, "sub": subject}, suffix, extension)
    )


def transform(out: Path, subject: str, source: str, target: str) -> Path:
    """The field that takes a subject's images from the space ``source`` to the space ``target``."""
    return subject_file(out, subject, "xfm", "nii.gz", **{"from": source, "to": target, "mode": "image"})


def jacobian(out: Path, subject: str) -> Path:
    """The Jacobian determinant of a subject's warp."""
    return subject_file(out, subject, "jacobian", "nii.gz", space=SPACE)


def subject_networks(out: Path, subject: str) -> Path:
    """A subject's maps of the chosen networks, from the fitted runs and before the warp."""
    return subject_file(out, subject, "components", "nii.gz", desc="networks")


def subject_quality(out: Path, subject: str) -> Path:
    """A subject's quality measures."""
    return subject_file(out, subject, "quality", "json")


def run_file(out: Path, entities: Mapping[str, str], suffix: str, extension: str, **more: object) -> Path:
    """A file of the run with these ``entities``."""
    return subject_file(out, entities["sub"], suffix, extension, **entities, **more)


def analysis_mask(out: Path, subject: str, task: str) -> Path:
    """The voxels that all of a subject's runs of a task cover; it serves both arms."""
    return subject_file(out, subject, "mask", "nii.gz", task=task, desc="analysis")


def held_out_networks(out: Path, subject: str, task: str) -> Path:
    """A subject's network maps from a task's held-out volumes, before the warp. The verdict rests on these."""
    return subject_file(out, subject, "components", "nii.gz", task=task, desc="heldout")


def evoked_responses(out: Path, subject: str, task: str) -> Path:
    """A subject's response to each of a task's conditions, before the warp. The verdict scores these too."""
    return subject_file(out, subject, "components", "nii.gz", task=task, desc="evoked")


def task_reduction(out: Path, subject: str, task: str, arm: str) -> Path:
    """A subject's runs of a task, reduced for group ICA."""
    return subject_file(out, subject, "reduction", "npz", task=task, desc=arm)


def mean_image(out: Path, subject: str, task: str, arm: str) -> Path:
    """The mean of a subject's runs of a task."""
    return subject_file(out, subject, "boldref", "nii.gz", task=task, desc=arm)


def first_level(
    out: Path, subject: str, task: str, contrast: str, arm: str, stat: str, session: str | None = None
) -> Path:
    """A subject's contrast map, over all runs of the task or those of one ``session``."""
    entities = {"ses": session, "task": task, "contrast": contrast, "desc": arm, "stat": stat}
    return subject_file(out, subject, "statmap", "nii.gz", **entities)


def summary(out: Path) -> Path:
    """The group's headline results."""
    return out / "group" / "summary.json"


def analysis_summary(out: Path, name: str) -> Path:
    """What one group analysis did and found."""
    return group_file(out, "summary", "json", desc=name.replace("_", ""))


def group_table(out: Path, suffix: str) -> Path:
    """The "agreement" or "quality" table, with a row a subject; or the "runs" table."""
    return group_file(out, suffix, "tsv")


def settings(out: Path) -> Path:
    """The settings that the folder remembers."""
    return out / "logs" / "settings.json"


def template_file(folder: Path, part: str) -> Path:
    """A part of the template in ``folder``."""
    return folder / _TEMPLATE_PARTS[part]


def report(out: Path, subject: str | None = None) -> Path:
    """A subject's report, or the group's."""
    return out / (f"sub-{subject}.html" if subject else "group.html")
