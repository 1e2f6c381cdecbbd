"""Finding each subject's raw runs and T1w image. Reads headers, sidecars and tables only."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.dataset.checks import study_problems
from bids_fnorm.dataset.headers import read_header, read_run_header
from bids_fnorm.dataset.index import list_bolds, list_t1ws
from bids_fnorm.dataset.pairing import DERIVED, Companions, Named, parse_name
from bids_fnorm.dataset.raw_template import choose_space
from bids_fnorm.dataset.roots import find_roots
from bids_fnorm.dataset.selection import chosen_labels, is_needed, rest_tasks
from bids_fnorm.dataset.study import Run, Study
from bids_fnorm.dataset.tables import listing
from bids_fnorm.dataset.timing import run_timing, warn_of_timing
from bids_fnorm.errors import DataError, FnormError, NoMatchError, combined
from bids_fnorm.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RawRun:
    """A ``run`` and its ``sidecars``. ``slice_times`` are seconds for each index of ``slice_axis``."""

    run: Run
    sidecars: tuple[Path, ...]
    slice_times: np.ndarray | None
    slice_axis: int


@dataclass(frozen=True, eq=False)
class RawSubject:
    """A subject's ``runs``, rest first, and ``t1w`` image in the dataset at ``root``."""

    subject: str
    root: Path
    runs: tuple[RawRun, ...]
    t1w: Path | None

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that preprocessing depends on."""
        paths = {path for raw in self.runs for path in (raw.run.bold, *raw.sidecars)}
        return tuple(sorted(paths | ({self.t1w} if self.t1w else set())))


def find_raw(settings: Settings) -> dict[str, RawSubject]:
    """Every subject, whatever ``participant_label`` says. All faults are refused together.

    Events, contrasts and participants are checked here too, so that none is refused hours later.
    """
    roots = find_roots(settings, lambda _: False)
    root, space = roots.given, choose_space(settings.space)
    scans, rest = _selected(root, settings)
    faults: dict[str, list[FnormError]] = defaultdict(list)
    runs: dict[str, list[RawRun]] = defaultdict(list)
    companions = Companions(scans, None)
    for versions in _by_scan(scans):
        subject = versions[0].entities["sub"]
        try:
            runs[subject].append(_raw_run(versions, versions[0].entities["task"] in rest, companions))
        except FnormError as problem:
            faults[subject].append(problem)

    subjects, t1ws = {}, _named(root, list_t1ws(root, settings.bids_filter_file))
    for subject, own in sorted(runs.items()):
        try:
            t1w = _t1w([file for file in t1ws if file.entities["sub"] == subject], own)
        except FnormError as problem:
            faults[subject].append(problem)
            continue
        if subject not in faults:
            subjects[subject] = RawSubject(
                subject, root, tuple(sorted(own, key=lambda r: not r.run.is_rest)), t1w
            )

    chosen_labels(settings.participant_label, {*runs, *faults}, "--participant-label", "sub-")
    chosen_labels(settings.template_label, {*runs, *faults}, "--template-label", "sub-")
    problems = [one for subject, own in faults.items() if is_needed(settings, subject, True) for one in own]
    readable = tuple(raw.run for own in runs.values() for raw in own)
    if readable:
        study = Study(root, root, (), space, rest[0], readable, roots.participants, ())
        # A model file may name confounds, which do not exist yet.
        problems += study_problems(study, replace(settings, model=None))
    if problems:
        raise combined(problems)
    warn_of_timing(readable)
    return subjects


def _named(root: Path, paths: list[Path]) -> list[Named]:
    """The raw images among ``paths``. Any whose name cannot be read is passed over aloud."""
    files = []
    for path in paths:
        file, folders = parse_name(root, path), path.relative_to(root).parts[:-2]
        stated = file and [f"{key}-{file.entities[key]}" for key in ("sub", "ses") if key in file.entities]
        if not file or stated != list(folders) or (file.suffix == "bold" and "task" not in file.entities):
            logger.warning(
                "%s is left out: its name is not BIDS, lacks a task, or disagrees with its folder.", path
            )
        elif file.entities.get("part", "mag") == "mag" and not file.entities.keys() & set(DERIVED):
            files.append(file)
    return files


def _selected(root: Path, settings: Settings) -> tuple[list[Named], list[str]]:
    """The runs that the options select, and the names of rest."""
    files = _named(root, list_bolds(root, settings.bids_filter_file))
    if not files:
        remedy = (
            f"Loosen the filter in {settings.bids_filter_file}"
            if settings.bids_filter_file
            else "Rename them"
        )
        raise NoMatchError(f"{root} has no raw run like sub-01/func/sub-01_task-rest_bold.nii.gz. {remedy}.")
    sessions = {file.entities["ses"] for file in files if "ses" in file.entities}
    sessions = chosen_labels(settings.session_label, sessions, "--session-label", "ses-")
    files = [file for file in files if file.entities.get("ses") in {None, *sessions}]
    found = [file.entities["task"] for file in files]
    rest = rest_tasks(found, settings.rest_task)
    tasks = chosen_labels(settings.task, found, "--task", "task-").union(rest)
    return [file for file in files if file.entities["task"] in tasks], rest


def _by_scan(files: list[Named]) -> list[list[Named]]:
    versions = defaultdict(list)
    for file in files:
        versions[frozenset(item for item in file.entities.items() if item[0] not in ("echo", "part"))].append(
            file
        )
    return list(versions.values())


def _raw_run(versions: list[Named], is_rest: bool, companions: Companions) -> RawRun:
    file, *others = versions
    if others:
        raise DataError(
            f"{listing(one.path for one in versions)} are echoes or copies of one scan. Combine echoes with "
            'fMRIPrep, remove copies, or choose with a --bids-filter-file such as {"bold": {"echo": 2}}.'
        )
    header = read_run_header(file.path)
    fields, sources = companions.sidecar(file)
    tr, start_time = run_timing(header, fields, sources)
    run = Run(
        subject=file.entities["sub"],
        task=file.entities["task"],
        session=file.entities.get("ses"),
        entities=file.entities,
        is_rest=is_rest,
        bold=file.path,
        mask=None,
        confounds=None,
        events=None if is_rest else companions.events(file),
        sidecar=fields,
        header=header,
        tr=tr,
        start_time=start_time,
    )
    return RawRun(run, tuple(sorted(set(sources.values()))), *_slice_timing(run, fields, sources))


def _slice_timing(
    run: Run, fields: Mapping[str, Any], sources: Mapping[str, Path]
) -> tuple[np.ndarray | None, int]:
    times, direction = fields.get("SliceTiming"), fields.get("SliceEncodingDirection", "k")
    if not times or fields.get("SliceTimingCorrected") is True:
        return None, 2
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError(
            f"{sources['SliceEncodingDirection']} gives SliceEncodingDirection as {direction!r:.60}. "
            "Give i, j or k, with - after it if SliceTiming starts at the last slice."
        )
    axis, source = "ijk".index(direction[0]), sources["SliceTiming"]
    if not isinstance(times, list) or not all(type(t) in (int, float) and 0 <= t < run.tr for t in times):
        raise DataError(
            f"{source}: SliceTiming must list seconds from 0 to below the TR of {run.tr:g} s. Correct it."
        )
    if len(times) != run.header.shape[axis]:
        raise DataError(
            f"{source} has {len(times)} values in SliceTiming, but {run.bold.name} has "
            f"{run.header.shape[axis]} slices along {direction[0]}. "
            "Correct SliceTiming or SliceEncodingDirection, or remove both."
        )
    return np.array(times[::-1] if direction.endswith("-") else times, float), axis


def _t1w(files: list[Named], runs: list[RawRun]) -> Path | None:
    """The first T1w image from a session of the ``runs``, or else the first from any."""
    if not files:
        return None
    sessions = {raw.run.session for raw in runs}
    path = min(files, key=lambda file: file.entities.get("ses") not in sessions).path
    if (volumes := read_header(path).volumes) != 1:
        raise DataError(f"{path} has {volumes} volumes, and a T1w image has one. Replace or remove it.")
    return path
