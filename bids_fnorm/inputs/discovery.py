"""Finding a study: its runs, each with its mask, confounds, events and timing."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import multimode

from bids_fnorm.anatomy.standard_brain import PREFERRED_SPACE
from bids_fnorm.errors import FnormError, InvalidDatasetError, NoMatchError, listing
from bids_fnorm.inputs.checks import refuse_any
from bids_fnorm.inputs.exclusion import EXCLUDED, without_excluded
from bids_fnorm.inputs.file_names import MISNAMED, Named, parse_name, scan_key
from bids_fnorm.inputs.index import list_bolds
from bids_fnorm.inputs.pairing import Companions
from bids_fnorm.inputs.request import Demands, FitChoice, Selection
from bids_fnorm.inputs.roots import Roots, maker
from bids_fnorm.inputs.selection import (
    check_subject_labels,
    in_one_space,
    one_for_each_scan,
)
from bids_fnorm.inputs.study import LeftOut, Run, Study, Unused
from bids_fnorm.inputs.timing import timing_notes
from bids_fnorm.inputs.uses import Uses

logger = logging.getLogger(__name__)


def find_study(
    roots: Roots,
    selection: Selection,
    demands: Demands,
    lost: Collection[LeftOut] = (),
    unprepared: Sequence[Unused] = (),
) -> Study:
    """Find every subject's runs, whatever ``participant_label`` says. Reads headers and sidecars only.

    A faulty run is refused, together with all other faults, unless this call has no need of it.
    ``lost`` are subjects to pass over, with the reason, and ``unprepared`` raw scans that were not preprocessed.
    """
    everything, left_out = _preprocessed(roots, selection)
    everything, unused = without_excluded(everything, selection.exclude, unprepared)
    excluded = [one for one in unused if one.why == EXCLUDED]
    gone = {entry.subject: entry.why for entry in lost}
    uses = Uses([file for file in everything if file.entities["sub"] not in gone], roots.raw, selection)
    space, in_space = in_one_space(uses.offered, selection.space)
    available, problems = one_for_each_scan(in_space)
    scans = uses.choose(available)
    tasks = {file.entities["task"] for file in scans}
    offered = [file for file in uses.offered if file.entities["task"] in tasks]
    absent = _absences(roots, offered, scans, excluded, uses.choice, space)
    left_out += [*lost, *(one.entry for one in excluded), *(e for e in absent if e.subject not in gone)]
    unused += unselected(everything, uses.offered, scans, space, gone)

    runs, unread, faulty, companions = [], [], set(), Companions(scans, roots.raw)
    for file in sorted(scans, key=_order):
        try:
            runs.append(uses.run(file, companions))
        except FnormError as problem:
            one = Unused(file.acquisition, str(problem))
            if selection.needs(file.entities["sub"], uses.is_fitted(file)):
                problems.append(problem)
                faulty.add(one.name)
            else:
                unread.append(one)
    study = Study(
        raw_root=roots.raw,
        derivative_roots=roots.derivatives,
        space=space,
        runs=tuple(runs),
        participants=roots.participants,
        left_out=tuple(left_out),
        choice=uses.choice,
        unused=tuple({one.name: one for one in reversed(unused)}.values()),
        other_tasks=tuple(
            sorted(
                {file.entities["task"] for file in available} - {run.task for run in runs if run.is_analysed}
            )
        ),
    )
    if problems:
        refuse_any(study, selection, demands, problems, faulty)
    study = study.keeping(runs, unread)
    check_subject_labels(selection, {*study.subjects, *(entry.subject for entry in study.left_out)})
    notes = [*timing_notes(study.runs), *_untimed(study.runs, scans)]
    for note in notes:
        logger.warning("%s", note)
    return replace(study, notes=tuple(notes))


def unselected(
    files: list[Named], offered: list[Named], scans: list[Named], space: str, gone: dict[str, str]
) -> list[Unused]:
    """The scans among ``files`` that are not among the chosen ``scans``, some because their subject is ``gone``."""
    seen, tasks = {scan_key(file.scan) for file in scans}, {file.entities["task"] for file in scans}
    in_sessions, found = set(offered), []
    for file in files:
        if (key := scan_key(file.scan)) in seen:
            continue
        seen.add(key)
        if file not in in_sessions:
            why = gone.get(file.entities["sub"], "it is not selected by --session-label")
        else:
            why = (
                _not_in(space)
                if file.entities["task"] in tasks
                else "it is not selected by --task or --fit-on"
            )
        found.append(Unused(file.scan, why))
    return found


def _not_in(space: str) -> str:
    return f"no preprocessed run in the space {space} was found or selected (--space, --bids-filter-file)"


def _untimed(runs: Sequence[Run], scans: list[Named]) -> list[str]:
    """XCP-D may have cut volumes out, and only its table tells."""
    roots = {root for root in {file.root for file in scans} if maker(root) in ("xcp_d", "xcp-d", "xcpd")}
    denoised = {file.path for file in scans if file.is_denoised and file.root in roots}
    names = [run.name for run in runs if run.bold in denoised and not run.outliers]
    note = (
        f"XCP-D's *_outliers.tsv is missing for {listing(names, 5)}. Their volumes are taken to be evenly spaced, and "
        "if any were cut out the results are wrong. Restore the tables, or give fMRIPrep's runs with --derivatives."
    )
    return [note] if names else []


def _preprocessed(roots: Roots, selection: Selection) -> tuple[list[Named], list[LeftOut]]:
    """Every preprocessed BOLD volume that passes the filter file, and those whose names cannot be read."""
    files, misnamed = [], []
    for root in roots.derivatives:
        for path in list_bolds(root, selection.bids_filter_file):
            if not is_preprocessed(path.name):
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
    if not files and selection.bids_filter_file:
        raise NoMatchError(f"No run passes the filter in {selection.bids_filter_file}. Loosen it.")
    if not files:
        raise nothing_found(roots)
    return files, misnamed


def _order(file: Named) -> list[tuple[str, str]]:
    return [(key, label.zfill(9) if key == "run" else label) for key, label in file.acquisition.items()]


def _absences(
    roots: Roots,
    everything: list[Named],
    scans: list[Named],
    excluded: list[Unused],
    choice: FitChoice,
    space: str,
) -> list[LeftOut]:
    """Who has no runs in ``space``, lacks a task, or has fewer runs of one than most."""
    counts = Counter((file.entities["sub"], file.entities["task"]) for file in scans)
    named = Counter(
        (one.entities["sub"], one.entities["task"]) for one in excluded
    )  # they have their own entries
    subjects = sorted({subject for subject, _ in counts + named})
    folders = (path for root in (roots.raw, *roots.derivatives) if root for path in root.glob("sub-*/"))
    absent = {path.name.removeprefix("sub-") for path in folders}.difference(subjects)
    why = _not_in(space)
    left_out = [LeftOut(subject, "the study", why) for subject in sorted(absent)]

    loose = ("echo", "part")
    used = {scan_key(file.acquisition, loose) for file in scans}
    for file in everything:
        if (key := scan_key(file.acquisition, loose)) not in used and file.entities["sub"] in subjects:
            used.add(key)
            left_out.append(LeftOut(file.entities["sub"], f"the run {file.path.name}", why))

    fitted = sorted({subject for subject, task in counts if choice.fits(task)})
    for task in sorted({task for _, task in counts}):
        runs = {s: counts[s, task] + named[s, task] for s in fitted}
        usual = max(multimode(filter(None, runs.values())), default=0)
        for subject, count in runs.items():
            if not count and not choice.is_rest(task):
                left_out.append(LeftOut(subject, f"the task {task}", why))
            elif 0 < count < usual:
                fewer = f"{count} found where most have {usual}; what there is, is used"
                left_out.append(LeftOut(subject, f"some runs of the task {task}", fewer))
    return left_out


def is_preprocessed(name: str) -> bool:
    """Whether a run's file name is that of a derivative."""
    return "_space-" in name or "_desc-" in name


def nothing_found(roots: Roots) -> InvalidDatasetError:
    """The refusal of a dataset with nothing to work on."""
    return InvalidDatasetError(
        why_no_volumes(roots)
        or f"{listing(roots.derivatives or [roots.given])} has no preprocessed runs, named like "
        "sub-01/func/sub-01_task-rest_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz. Give the output "
        "of fMRIPrep (1.2 or later, --level full) as the input folder or with --derivatives."
    )


def why_no_volumes(roots: Roots) -> str | None:
    """The cause and the remedy, if fMRIPrep was run but wrote no run that can be used."""

    def holds(root: Path, *patterns: str) -> bool:
        return any(any(root.glob(f"sub-*/{ses}func/{one}")) for ses in ("", "ses-*/") for one in patterns)

    top = roots.study or roots.given
    for root in roots.derivatives or (
        top,
        top / "fmriprep",
        *sorted(top.glob("derivatives/*/")),
        *top.glob("derivatives/*/fmriprep/"),
    ):
        if holds(root, "*_bold.dtseries.nii", "*.func.gii"):
            return (
                f"Only surface runs (CIFTI or GIFTI) were found in {root}, and volumes are needed. Run fMRIPrep "
                f"again with --output-spaces {PREFERRED_SPACE}."
            )
        if holds(root, "*_desc-coreg_boldref.nii*", "*_desc-hmc_boldref.nii*"):
            return (
                f"{root} has references and no resampled runs, as fMRIPrep's --level minimal leaves it. Run "
                "fMRIPrep again with --level full, which reuses that work."
            )
    return None
