"""Finding a study: its runs, each with its mask, confounds, events and timing."""

import logging
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from statistics import multimode

from bids_fnorm.dataset.checks import study_problems
from bids_fnorm.dataset.index import list_bolds
from bids_fnorm.dataset.pairing import MISNAMED, Companions, Named, parse_name, scan_key
from bids_fnorm.dataset.roots import Roots, find_roots
from bids_fnorm.dataset.selection import (
    check_subject_labels,
    chosen_tasks,
    in_one_space,
    in_sessions,
    is_needed,
    one_for_each_scan,
)
from bids_fnorm.dataset.study import LeftOut, Study
from bids_fnorm.dataset.timing import warn_of_timing
from bids_fnorm.errors import FnormError, InvalidDatasetError, NoMatchError, combined, listing
from bids_fnorm.settings import Settings

logger = logging.getLogger(__name__)


class NothingPreprocessed(InvalidDatasetError):
    """The dataset has raw BOLD runs and no preprocessed ones."""


class NoRuns(InvalidDatasetError):
    """The dataset has no BOLD runs of either kind; it may hold contrast maps."""


def find_study(settings: Settings, excluded: Collection[LeftOut] = ()) -> Study:
    """Find every subject's runs, whatever ``participant_label`` says. Reads headers and sidecars only.

    A faulty run is refused, together with all other faults, unless this call has no need of it.
    ``excluded`` are subjects to pass over, with the reason.
    """
    roots = find_roots(settings, _holds_preprocessed)
    everything, left_out = _preprocessed(roots, settings)
    gone = {entry.subject for entry in excluded}
    everything = in_sessions([f for f in everything if f.entities["sub"] not in gone], settings.session_label)
    space, in_space = in_one_space(everything, settings.space)
    available, problems = one_for_each_scan(in_space)
    tasks, rest = chosen_tasks(available, settings)
    scans = [file for file in available if file.entities["task"] in tasks]
    absent = _absences(roots, [f for f in everything if f.entities["task"] in tasks], scans, rest, space)
    left_out += [*excluded, *(entry for entry in absent if entry.subject not in gone)]

    runs, companions = [], Companions(scans, roots.raw)
    for file in sorted(scans, key=_order):
        subject, is_rest = file.entities["sub"], file.entities["task"] in rest
        try:
            runs.append(companions.run(file, is_rest))
        except FnormError as problem:
            if is_needed(settings, subject, is_rest):
                problems.append(problem)
            else:
                left_out.append(LeftOut(subject, f"the run {file.path.name}", str(problem)))
    study = Study(
        raw_root=roots.raw,
        derivative_roots=roots.derivatives,
        space=space,
        runs=tuple(runs),
        participants=roots.participants,
        left_out=tuple(left_out),
        other_tasks=tuple(sorted({file.entities["task"] for file in available} - tasks)),
    )
    if problems:
        raise combined(problems + study_problems(study, settings))
    study = study.keeping(runs, ())
    check_subject_labels(settings, {*study.subjects, *(entry.subject for entry in study.left_out)})
    warn_of_timing(study.runs)
    return study


def _bold_names(root: Path) -> Iterator[str]:
    for folder in ("sub-*/func", "sub-*/ses-*/func"):
        yield from (path.name for path in root.glob(f"{folder}/sub-*_bold.nii*"))


def _is_preprocessed(name: str) -> bool:
    return "_space-" in name or "_desc-" in name


def _holds_preprocessed(root: Path) -> bool:
    return any(map(_is_preprocessed, _bold_names(root)))


def _preprocessed(roots: Roots, settings: Settings) -> tuple[list[Named], list[LeftOut]]:
    """Every preprocessed BOLD volume that passes the filter file, and those whose names cannot be read."""
    if not any(map(_holds_preprocessed, roots.derivatives)):
        raise _nothing_found(roots)
    files, misnamed = [], []
    for root in roots.derivatives:
        for path in list_bolds(root, settings.bids_filter_file):
            if not _is_preprocessed(path.name):
                continue
            if (file := parse_name(root, path)) and file.is_in_place:
                files.append(file)
            else:
                subject = path.relative_to(root).parts[0].removeprefix("sub-")
                misnamed.append(LeftOut(subject, f"the run {path.name}", MISNAMED))
    if not files and misnamed:
        raise InvalidDatasetError(
            f"No run in {listing(roots.derivatives)} is usable. {misnamed[0]}. Rename it."
        )
    if not files and settings.bids_filter_file:
        raise NoMatchError(f"No run passes the filter in {settings.bids_filter_file}. Loosen it.")
    if not files:
        raise _nothing_found(roots)
    return files, misnamed


def _nothing_found(roots: Roots) -> InvalidDatasetError:
    message = (
        f"{listing(roots.derivatives or [roots.given])} has no preprocessed runs, named like "
        "sub-01/func/sub-01_task-rest_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz. Give the output "
        "of fMRIPrep (1.2 or later, --level full) as the input folder or with --derivatives."
    )
    if roots.derivatives:
        return InvalidDatasetError(message)
    return NothingPreprocessed(message) if any(_bold_names(roots.given)) else NoRuns(message)


def _order(file: Named) -> list[tuple[str, str]]:
    return [(key, label.zfill(9) if key == "run" else label) for key, label in file.acquisition.items()]


def _absences(
    roots: Roots, everything: list[Named], scans: list[Named], rest: list[str], space: str
) -> list[LeftOut]:
    """Who has no runs in ``space``, lacks a task, or has fewer runs of one than most."""
    counts = Counter((file.entities["sub"], file.entities["task"]) for file in scans)
    subjects = sorted({subject for subject, _ in counts})
    folders = (path for root in (roots.raw, *roots.derivatives) if root for path in root.glob("sub-*/"))
    absent = {path.name.removeprefix("sub-") for path in folders}.difference(subjects)
    why = f"no preprocessed run in the space {space} was found or selected"
    left_out = [LeftOut(subject, "the study", why) for subject in sorted(absent)]

    loose = ("echo", "part")
    used = {scan_key(file.acquisition, loose) for file in scans}
    for file in everything:
        if (key := scan_key(file.acquisition, loose)) not in used and file.entities["sub"] in subjects:
            used.add(key)
            left_out.append(LeftOut(file.entities["sub"], f"the run {file.path.name}", why))

    for task in sorted({task for _, task in counts}):
        runs = {s: counts[s, task] for s in subjects if any(counts[s, name] for name in rest)}
        usual = max(multimode(filter(None, runs.values())), default=0)
        for subject, count in runs.items():
            if not count and task not in rest:
                left_out.append(LeftOut(subject, f"the task {task}", why))
            elif 0 < count < usual:
                fewer = f"{count} found where most have {usual}; what there is, is used"
                left_out.append(LeftOut(subject, f"some runs of the task {task}", fewer))
    return left_out
