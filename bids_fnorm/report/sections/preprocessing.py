"""What the built-in pipeline did with raw runs: its limits, each subject's motion and registration."""

from pathlib import Path
from typing import Any

import pandas as pd

from bids_fnorm.anatomy.standard_brain import BUNDLED_SPACE
from bids_fnorm.formats.files import read_json
from bids_fnorm.outputs import names
from bids_fnorm.preprocessing.quality import DOUBTFUL_LIKENESS, LEAST_LIKENESS
from bids_fnorm.report.blocks import Block, Paragraph, Section, Table
from bids_fnorm.report.sections.preprocessing_plots import motion_figure, registration_figure, short_name

_TITLE = "Preprocessing"
_NOTICE = (
    "No preprocessed runs were found, so the short built-in pipeline ran on the raw ones. It does not "
    "correct susceptibility distortion, and it has been tried on very little real data. fMRIPrep is the "
    "recommended route."
)
_LIKENESS = (
    f"Likeness is an image's correlation with the template in detail: below {LEAST_LIKENESS} the subject is "
    f"left out, and below {DOUBTFUL_LIKENESS} the registration is doubtful. It shows only gross failures."
)


def build(out: Path) -> Section | None:
    """The group's section, if the pipeline ran."""
    folder = out / names.PREPROCESSED
    subjects = sorted(path.name.removeprefix("sub-") for path in folder.glob("sub-*/"))
    records = {subject: record for subject in subjects if (record := _record(folder, subject))}
    if not records:
        return None
    first = next(iter(records.values()))
    steps = (
        "Volumes before the steady state were flagged, slice timing was corrected where the sidecar gave it, "
        "and motion was estimated with a measure that is robust to activation. Each subject's runs were "
        f"aligned to one reference and normalized to {first['Space']} by ANTs (affine, then SyN), through "
        "the T1w image where there was one. "
        f"Each volume was interpolated once, to {first['VoxelSize']:g} mm."
    )
    blocks: list[Block] = [Paragraph(_NOTICE, warning=True), Paragraph(steps)]
    if first["Space"] == BUNDLED_SPACE:
        blocks.append(
            Paragraph(
                f"The template is the symmetric one that nilearn ships, {BUNDLED_SPACE}, "
                "not fMRIPrep's MNI152NLin2009cAsym from TemplateFlow."
            )
        )
    for subject, record in records.items():
        blocks += _warnings(subject, record)
    pages = {f"sub-{subject}": names.report(out, subject) for subject in records}
    table = Table(
        pd.DataFrame([_summary(subject, record) for subject, record in records.items()]),
        f"Each subject's worst image and worst run. {_LIKENESS} Look at every subject's page.",
        links={name: page.name for name, page in pages.items() if page.exists()},
    )
    return Section(_TITLE, [*blocks, table], about="Each subject's registration and motion")


def build_subject(out: Path, subject: str) -> Section | None:
    """One subject's motion and registration, if the pipeline ran."""
    folder = out / names.PREPROCESSED
    record = _record(folder, subject)
    if record is None:
        return None
    blocks: list[Block] = [Paragraph(_NOTICE, warning=True), *_warnings(subject, record)]
    images = record["Images"]
    if images:
        # The last image placed is the one that failed, if any did.
        shown = [name for name in images if name in ("T1w", record["Reference"], _least_like(images))]
        shown = list(dict.fromkeys([*shown, *list(images)[-1:]])) if record["Failure"] else shown
        blocks.append(
            registration_figure(
                {name: folder / images[name]["picture"] for name in shown}, folder / record["Outline"]
            )
        )
        columns = [
            "likeness",
            "coverage",
            "unsteady_volumes",
            "slice_timing_corrected",
            "mean_fd_mm",
            "most_fd_mm",
        ]
        frame = pd.DataFrame([{"image": short_name(name), **own} for name, own in images.items()])
        caption = f"{_LIKENESS} Coverage is the share of the brain in view; FD is framewise displacement."
        blocks.append(
            Table(frame.filter(["image", *columns]), caption, [names.subject_quality(folder, subject)])
        )
    if tables := {name: folder / own["confounds"] for name, own in images.items() if "confounds" in own}:
        blocks.append(motion_figure(tables))
    return Section(_TITLE, blocks)


def _record(folder: Path, subject: str) -> dict[str, Any] | None:
    path = names.subject_quality(folder, subject)
    return read_json(path) if path.exists() else None


def _least_like(images: dict[str, Any]) -> str:
    return min(images, key=lambda name: images[name]["likeness"])


def _warnings(subject: str, record: dict[str, Any]) -> list[Paragraph]:
    if record["Failure"]:
        return [Paragraph(f"sub-{subject} is left out: {record['Failure']}.", warning=True)]
    name = _least_like(record["Images"])
    if (likeness := record["Images"][name]["likeness"]) >= DOUBTFUL_LIKENESS:
        return []
    text = f"sub-{subject} is kept, but {short_name(name)} may be misregistered (likeness {likeness:.2f})."
    return [Paragraph(text, warning=True)]


def _summary(subject: str, record: dict[str, Any]) -> dict[str, Any]:
    images = pd.DataFrame(list(record["Images"].values()), columns=["likeness", "coverage", "mean_fd_mm"])
    return {
        "subject": f"sub-{subject}",
        "result": "left out" if record["Failure"] else "kept",
        "normalized through": "T1w" if record["T1w"] else "EPI alone",
        "likeness": images["likeness"].min(),
        "coverage": images["coverage"].min(),
        "mean framewise displacement (mm)": images["mean_fd_mm"].max(),
    }
