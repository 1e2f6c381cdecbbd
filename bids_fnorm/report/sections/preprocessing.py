"""What the built-in pipeline did with raw runs: its limits, each subject's motion and registration."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.dataset import names
from bids_fnorm.dataset.confounds import REST_FD_MM, TASK_FD_MM
from bids_fnorm.dataset.files import read_json
from bids_fnorm.dataset.images import read_image
from bids_fnorm.dataset.raw_template import BUNDLED_SPACE
from bids_fnorm.dataset.results import read_results
from bids_fnorm.preprocessing.quality import DOUBTFUL_LIKENESS, LEAST_LIKENESS
from bids_fnorm.preprocessing.volume import Volume
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Paragraph, Section, Table, new_figure

_TITLE = "Preprocessing of raw data"
_NOTICE = (
    "No preprocessed runs were found, so the short built-in pipeline ran on the raw ones. It does not "
    "correct susceptibility distortion, and it has been tried on very little real data. fMRIPrep is the "
    "recommended route."
)
_LIKENESS = (
    f"Likeness is an image's correlation with the template in detail: below {LEAST_LIKENESS} the subject is "
    f"left out, and below {DOUBTFUL_LIKENESS} the registration is doubtful. It shows only gross failures."
)
_CUTS = ((0, -6), (0, 36), (1, -20), (2, -12), (2, 14), (2, 44))  # axis and position in mm
_EXTENTS_MM = ((-84, 84), (-118, 84), (-76, 92))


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
    return Section(_TITLE, [*blocks, table])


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
            _registration(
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
        frame = pd.DataFrame([{"image": _short(name), **own} for name, own in images.items()])
        caption = f"{_LIKENESS} Coverage is the share of the brain in view; FD is framewise displacement."
        blocks.append(
            Table(frame.filter(["image", *columns]), caption, [names.subject_quality(folder, subject)])
        )
    if tables := {name: folder / own["confounds"] for name, own in images.items() if "confounds" in own}:
        blocks.append(_motion(tables))
    return Section(_TITLE, blocks)


def _record(folder: Path, subject: str) -> dict[str, Any] | None:
    path = names.subject_quality(folder, subject)
    return read_json(path) if path.exists() else None


def _short(name: str) -> str:
    return name.split("_", 1)[-1]


def _least_like(images: dict[str, Any]) -> str:
    return min(images, key=lambda name: images[name]["likeness"])


def _warnings(subject: str, record: dict[str, Any]) -> list[Paragraph]:
    if record["Failure"]:
        return [Paragraph(f"sub-{subject} is left out: {record['Failure']}.", warning=True)]
    name = _least_like(record["Images"])
    if (likeness := record["Images"][name]["likeness"]) >= DOUBTFUL_LIKENESS:
        return []
    text = f"sub-{subject} is kept, but {_short(name)} may be misregistered (likeness {likeness:.2f})."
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


def _registration(pictures: dict[str, Path], outline: Path) -> Figure:
    labels, grid = read_image(outline)
    tissues = [
        Volume((labels >= label).astype(np.float32), grid).blurred(grid.voxel_mm.min()) for label in (1, 2)
    ]
    planes = [_plane(axis, position) for axis, position in _CUTS]
    drawing = new_figure(10, 0.25 + 1.85 * len(pictures))
    rows = drawing.subplots(
        len(pictures), len(planes), squeeze=False, width_ratios=[p.shape[1] / p.shape[0] for p in planes]
    )
    for row, (name, path) in zip(rows, pictures.items(), strict=True):
        image = Volume(*read_image(path))
        brightest = 1.15 * np.percentile(image.values[labels > 0], 99) or 1.0
        for axes, plane, (axis, position) in zip(row, planes, _CUTS, strict=True):
            axes.imshow(image.at(plane), cmap="gray", origin="lower", vmin=0, vmax=brightest)
            for tissue, colour in zip(tissues, (COLOURS["after"], COLOURS["before"]), strict=True):
                if (cut := tissue.at(plane)).max() > 0.5:
                    axes.contour(cut, [0.5], colors=[colour], linewidths=0.7)
            axes.set(xticks=[], yticks=[])
            axes.set_xlabel(f"{'xyz'[axis]} = {position}", fontsize=8)
            if axis:
                axes.text(0.02, 0.9, "L", color="white", fontsize=8, transform=axes.transAxes)
        row[0].set_title(_short(name), loc="left", fontsize=9, parse_math=False)
    caption = (
        "The subject's images in standard space, under the template's outlines: the brain in orange, "
        "white matter in blue. The orange line should follow the edge of the brain, not the scalp. Shown are "
        "the T1w image if there is one, the reference run, and the image least like the template. "
        "L is the subject's left."
    )
    return Figure(drawing, caption, [*pictures.values(), outline])


def _plane(axis: int, position: float) -> np.ndarray:
    """Points (rows, columns, 3) of a cut, in mm."""
    steps = [np.array([position]) if own == axis else np.arange(*_EXTENTS_MM[own], 1.5) for own in range(3)]
    return np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).squeeze(axis).swapaxes(0, 1)


def _motion(tables: dict[str, Path]) -> Figure:
    drawing = new_figure(10, 0.5 + 1.4 * len(tables))
    rows = drawing.subplots(len(tables), 3, squeeze=False, sharey="col")
    colours = (COLOURS["before"], COLOURS["after"], COLOURS["first"])
    for (shifts, turns, steps), (name, path) in zip(rows, tables.items(), strict=True):
        table = read_results(path)
        for axis, colour in zip("xyz", colours, strict=True):
            shifts.plot(table[f"trans_{axis}"], color=colour, linewidth=1, label=axis)
            turns.plot(np.degrees(table[f"rot_{axis}"]), color=colour, linewidth=1)
        steps.plot(table["framewise_displacement"], color="black", linewidth=1)
        for limit in (REST_FD_MM, TASK_FD_MM):
            steps.axhline(limit, color=COLOURS["control"], linestyle=":", linewidth=1)
        shifts.set_title(_short(name), loc="left", fontsize=9, parse_math=False)
        for axes, label in ((shifts, "shift (mm)"), (turns, "turn (degrees)"), (steps, "FD (mm)")):
            axes.set_ylabel(label, fontsize=8)
            axes.tick_params(labelsize=8)
    for axes in rows[-1]:
        axes.set_xlabel("volume", fontsize=8)
    drawing.legend(
        *rows[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False, fontsize=8
    )
    caption = (
        "Head motion in each run, along and about x (to the right), y (forwards) and z (upwards). "
        "Volumes whose framewise displacement (FD) is above a dotted line are censored: "
        f"{REST_FD_MM} mm at rest and {TASK_FD_MM} mm in tasks, unless --confounds is none."
    )
    return Figure(drawing, caption, list(tables.values()))
