"""Finding each subject's raw runs and T1w image. Reads headers, sidecars and tables only."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.anatomy.standard_brain import choose_space
from bids_fnorm.errors import DataError, FnormError, NoMatchError, listing, noting
from bids_fnorm.formats.headers import read_header
from bids_fnorm.inputs.checks import refuse_any
from bids_fnorm.inputs.discovery import unselected
from bids_fnorm.inputs.exclusion import without_excluded
from bids_fnorm.inputs.file_names import DERIVED, MISNAMED, Named, parse_name
from bids_fnorm.inputs.index import list_bolds, list_t1ws
from bids_fnorm.inputs.pairing import Companions
from bids_fnorm.inputs.request import Demands, FitChoice, Selection
from bids_fnorm.inputs.roots import Roots
from bids_fnorm.inputs.selection import check_subject_labels
from bids_fnorm.inputs.study import Run, Study, Unused, run_name
from bids_fnorm.inputs.timing import timing_notes
from bids_fnorm.inputs.uses import Uses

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


def find_raw(
    roots: Roots, selection: Selection, demands: Demands
) -> tuple[dict[str, RawSubject], FitChoice, list[Unused]]:
    """Every subject, whatever ``participant_label`` says; what to fit; and the scans that are passed over.

    All faults are refused together. Events, contrasts and participants are checked here too, so that none is
    refused hours later.
    """
    root, space = roots.given, choose_space(selection.space)
    files, unused = without_excluded(_raw_scans(root, selection), selection.exclude)
    uses = Uses(files, None, selection)
    scans = uses.choose(uses.offered)
    excluded = {one.entities["sub"] for one in unused}
    unused += unselected(files, uses.offered, scans, space, {})
    faults: dict[str, list[FnormError]] = defaultdict(list)
    runs: dict[str, list[RawRun]] = defaultdict(list)
    companions = Companions(scans, None)
    for versions in _by_scan(scans):
        subject = versions[0].entities["sub"]
        with noting(faults[subject]):
            runs[subject].append(_raw_run(versions, uses, companions))

    subjects, t1ws = {}, _named(root, list_t1ws(root, selection.bids_filter_file))
    for subject, own in sorted(runs.items()):
        with noting(faults[subject]):
            t1w = _t1w([file for file in t1ws if file.entities["sub"] == subject], own)
        if not faults[subject]:
            rest_first = sorted(own, key=lambda raw: not raw.run.is_rest)
            subjects[subject] = RawSubject(subject, root, tuple(rest_first), t1w)

    check_subject_labels(selection, faults.keys() | excluded)
    problems = [one for subject, own in faults.items() if selection.needs(subject, True) for one in own]
    readable = tuple(raw.run for own in runs.values() for raw in own)
    read = {run.bold for run in readable}
    faulty = {
        run_name(f.scan) for f in scans if f.path not in read and selection.needs(f.entities["sub"], True)
    }
    others = {one.entities["task"] for one in unused} - {run.task for run in readable}
    study = Study(root, (), space, readable, roots.participants, (), uses.choice, tuple(sorted(others)))
    # A model file may name confounds, which do not exist yet.
    refuse_any(study, selection, replace(demands, model=None), problems, faulty)
    for note in timing_notes(readable):
        logger.warning("%s", note)
    return subjects, uses.choice, unused


def _named(root: Path, paths: list[Path]) -> list[Named]:
    """The raw images among ``paths``. Any whose name cannot be read is passed over aloud."""
    files = []
    for path in paths:
        file = parse_name(root, path)
        if not file or not file.is_in_place:
            logger.warning("%s is left out: %s.", path, MISNAMED)
        elif file.is_magnitude and not file.entities.keys() & set(DERIVED):
            files.append(file)
    return files


def _raw_scans(root: Path, selection: Selection) -> list[Named]:
    files = _named(root, list_bolds(root, selection.bids_filter_file))
    if not files:
        remedy = (
            f"Loosen the filter in {selection.bids_filter_file}"
            if selection.bids_filter_file
            else "Rename them"
        )
        raise NoMatchError(f"{root} has no raw run like sub-01/func/sub-01_task-rest_bold.nii.gz. {remedy}.")
    return files


def _by_scan(files: list[Named]) -> list[list[Named]]:
    versions = defaultdict(list)
    for file in files:
        versions[frozenset(file.scan.items())].append(file)
    return list(versions.values())


def _raw_run(versions: list[Named], uses: Uses, companions: Companions) -> RawRun:
    file, *others = versions
    if others:
        raise DataError(
            f"{listing(one.path for one in versions)} are echoes or copies of one scan. Combine echoes with "
            'fMRIPrep, remove copies, or choose with a --bids-filter-file such as {"bold": {"echo": 2}}.'
        )
    run, (fields, sources) = uses.run(file, companions), companions.sidecar(file)
    # Preprocessing adds its shift to the stated start. --slice-time-ref applies to what it then writes.
    run = replace(run, start_time=float(fields.get("StartTime") or 0), start_basis=None)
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
