"""Finding first-level contrast maps, in a dataset that has nothing else."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_fnorm.errors import DataError, FnormError, NoMatchError, listing
from bids_fnorm.formats.headers import PAIR_EXTENSIONS, image_files, read_header
from bids_fnorm.formats.images import IMAGE_EXTENSIONS
from bids_fnorm.inputs.exclusion import excluded_among, refusal
from bids_fnorm.inputs.file_names import Named, parse_name, scan_key
from bids_fnorm.inputs.request import Selection, is_among
from bids_fnorm.inputs.roots import Roots
from bids_fnorm.inputs.selection import chosen_labels, in_one_space, in_sessions

logger = logging.getLogger(__name__)

UNNAMED_TASK = "unnamed"


@dataclass(frozen=True)
class ContrastMap:
    """One subject's effect sizes for one contrast: in one ``session``, or over all."""

    subject: str
    task: str
    contrast: str
    path: Path
    space: str | None
    session: str | None = None


@dataclass(frozen=True)
class ContrastMaps:
    """First-level ``maps``, and no runs. ``excluded`` has the subject, task and contrast of those left out."""

    maps: list[ContrastMap]
    participants: Path | None
    excluded: frozenset[tuple[str, str, str]]


def find_contrast_maps(roots: Roots, selection: Selection) -> ContrastMaps | None:
    """Every subject's effect maps, as FitLins, nilearn or SPM name them, if there are any."""
    files = [file for root in roots.derivatives for file in _maps(root)]
    if not files:
        return None
    space: str | None = None
    if any(file.space for file in files):
        space, files = in_one_space(files, selection.space)
    elif selection.space:
        space = re.sub(r"[:_]res-.*|^space-", "", re.sub(r"[:_]cohort-", "+", selection.space))
    else:
        logger.warning(
            "The maps state no space, and are taken to be in an adult MNI one. --space names another."
        )
    tasks = {file.entities.get("task", UNNAMED_TASK) for file in files}
    tasks = chosen_labels(selection.task, tasks, "--task", "task-")
    named = [{"task": UNNAMED_TASK} | file.acquisition for file in files]
    gone = {files[n] for n in excluded_among(named, selection.exclude)}
    offered, selected = defaultdict(list), in_sessions(files, selection.session_label)
    gone |= _pooling(files, gone)
    too_wide = _pooling(files, set(files) - set(selected))
    for file in (file for file in selected if file not in too_wide):
        if (task := file.entities.get("task", UNNAMED_TASK)) in tasks:
            offered[file.entities["sub"], task, file.entities["contrast"]].append(file)
    chosen_labels(selection.participant_label, {key[0] for key in offered}, "--participant-label", "sub-")
    versions = {key: kept for key, own in offered.items() if (kept := [f for f in own if f not in gone])}
    if not any(is_among(selection.participant_label, key[0]) for key in versions):
        raise NoMatchError(
            "--exclude leaves no map of the subjects asked for. Name fewer, or give it no value."
        )
    if gone:
        logger.warning("--exclude leaves out %s.", listing(sorted(file.path for file in gone)))

    maps, problems, faulty = [], list[FnormError](), []
    paired = [label.removeprefix("ses-") for label in selection.paired_sessions]
    for key, group in sorted(versions.items()):
        # Where sessions are paired, one session's map must not stand in for the pooled one.
        parts = {ses: [file for file in group if file.entities.get("ses") == ses] for ses in (None, *paired)}
        if paired and not any(parts.values()):  # kept, so that the paired tests name them as left out
            parts = {
                ses: [f for f in group if f.entities["ses"] == ses] for ses in [group[0].entities["ses"]]
            }
        try:
            for session, files in (parts if paired else {None: group}).items():
                maps += [ContrastMap(*key, _over_all_runs(files), space, session)] if files else []
        except FnormError as problem:
            problems.append(problem)
            faulty.append(map_name(*key))
    if problems:
        raise refusal(problems, faulty, selection.exclude)
    if paired:
        found = {file.entities["ses"] for own in versions.values() for file in own if "ses" in file.entities}
        chosen_labels(paired, found, "--paired-sessions", "")
    return ContrastMaps(maps, roots.participants, frozenset(offered.keys() - versions.keys()))


def _pooling(files: list[Named], unwanted: set[Named]) -> set[Named]:
    """The ``files`` that pool the session or the run of an ``unwanted`` map with others."""
    parts = [scan_key(file.acquisition) for file in unwanted]
    pools = {
        frozenset(pair for pair in part if pair[0] not in keys)
        for part in parts
        for keys in (("run",), ("ses", "run"))
        if any(key in keys for key, _ in part)
    }
    return {file for file in files if scan_key(file.acquisition) in pools}


def map_name(subject: str, task: str, contrast: str) -> str:
    """What ``--exclude`` knows a map by."""
    return f"sub-{subject}_task-{task}_contrast-{contrast}"


def holds_maps(root: Path) -> bool:
    """Whether the folder has any."""
    return any(_maps(root))


def _maps(root: Path) -> Iterator[Named]:
    for subject in sorted([*root.glob("sub-*/"), *root.glob("node-*/sub-*/")]):
        for path in _images(subject):
            file = parse_name(root, path) or _spm_name(root, subject, path)
            if (
                file
                and (file.suffix, file.entities.get("stat")) == ("statmap", "effect")
                and file.extension in IMAGE_EXTENSIONS + PAIR_EXTENSIONS
                and {"sub", "contrast"} <= file.entities.keys()
            ):
                yield file


def _images(folder: Path) -> list[Path]:
    """A pair is listed once, by its .img; and not at all if it has been converted to one file beside it."""
    paths = list(folder.rglob("*"))
    single = [path for path in paths if path.name.endswith(IMAGE_EXTENSIONS)]
    converted = {(path.parent, path.name.partition(".")[0]) for path in single}
    pairs = {image_files(path)[-1] for path in paths if path.name.endswith(PAIR_EXTENSIONS)}
    return sorted(
        [*single, *(path for path in pairs if (path.parent, path.name.partition(".")[0]) not in converted)]
    )


def _spm_name(root: Path, subject: Path, path: Path) -> Named | None:
    """Read ``sub-01/[ses-1/][oddball/]con_0001.nii`` as the contrast con0001 of the task oddball."""
    match = re.fullmatch(r"con_([0-9]{4})(\.(?:nii|img)(?:\.gz)?)", path.name)
    if match is None or not re.fullmatch(r"sub-[A-Za-z0-9+]+", subject.name):
        return None
    entities = {"sub": subject.name.removeprefix("sub-"), "contrast": f"con{match[1]}", "stat": "effect"}
    for folder in path.relative_to(subject).parts[:-1]:
        key = "ses" if folder.startswith("ses-") else "task"
        if folder != "func" and (label := re.sub(rf"^{key}-|[^A-Za-z0-9]", "", folder)):
            entities[key] = entities.get(key, "") + label
    return Named(root, path, entities, "statmap", match[2])


def _over_all_runs(files: list[Named]) -> Path:
    """The map that pools the subject's runs and sessions, or the only one."""
    for key in ("run", "ses"):
        files = [file for file in files if key not in file.entities] or files
    if len(files) > 1:
        raise DataError(
            f"{listing(file.path for file in files)} are maps of one contrast in one subject. "
            "Combine them at the subject level first, choose with --session-label, or give --paired-sessions."
        )
    header = read_header(files[0].path)
    if header.volumes != 1:
        raise DataError(
            f"{header.path} has {header.volumes} volumes, and a contrast map has one. Replace it."
        )
    return header.path
