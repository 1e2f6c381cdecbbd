"""Choosing among a dataset's images: the sessions, the space, and one version of each scan."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from bids_fnorm.anatomy.standard_brain import PREFERRED_SPACE
from bids_fnorm.errors import DataError, FnormError, InvalidDatasetError, NoMatchError, UsageError, listing
from bids_fnorm.inputs.file_names import Named
from bids_fnorm.inputs.request import Selection

logger = logging.getLogger(__name__)

_OWN_SPACES = re.compile(
    r"T1w|T2w|anat|func|run|boldref|sbref|orig|individual|scanner|native|fsnative|fsaverage.*|fsLR|fnorm"
)


def chosen_labels(given: Iterable[str] | None, found: Collection[str], option: str, prefix: str) -> set[str]:
    """The labels ``given`` to ``option``, without their ``prefix``; all that were ``found`` if none were."""
    labels = {label.removeprefix(prefix) for label in given or ()}
    if unknown := sorted(labels.difference(found)):
        raise NoMatchError(
            f"{option} {listing(unknown)} matches nothing. The dataset has: {listing(sorted(set(found)))}."
        )
    return labels or set(found)


def check_subject_labels(selection: Selection, known: Collection[str]) -> None:
    """Refuse a label that is none of the ``known`` subjects'."""
    chosen_labels(selection.participant_label, known, "--participant-label", "sub-")
    chosen_labels(selection.template_label, known, "--template-label", "sub-")


def in_sessions(files: list[Named], asked: Iterable[str] | None) -> list[Named]:
    """The ``files`` of the sessions ``asked`` for, and those of no session."""
    found = {file.entities["ses"] for file in files if "ses" in file.entities}
    sessions = {None, *chosen_labels(asked, found, "--session-label", "ses-")}
    return [file for file in files if file.entities.get("ses") in sessions]


def in_one_space(files: list[Named], asked: str | None) -> tuple[str, list[Named]]:
    """The one standard space to work in, and its ``files``. ``asked`` may be ``X:cohort-2:res-2``."""
    spaces = sorted({file.space for file in files if file.space})
    standard = [space for space in spaces if not _OWN_SPACES.fullmatch(space)]
    if not standard:
        raise InvalidDatasetError(
            f"{files[0].root} has no run in a standard volume space (its spaces: {listing(spaces)}). "
            f"Run fMRIPrep with --output-spaces {PREFERRED_SPACE}."
        )
    resolution = None
    if asked:
        match = re.fullmatch(r"(?:space-)?([^:_]+)(?:[:_]cohort-([^:_]+))?(?:[:_]res-([^:_]+))?", asked)
        name, cohort, resolution = match.groups() if match else (asked, None, None)
        name = f"{name}+{cohort}" if cohort else name
        choices = [space for space in standard if name in (space, space.split("+")[0])]
        if not choices:
            raise NoMatchError(
                f"--space {asked} is not among the standard spaces found: {listing(standard)}."
            )
    else:
        name = PREFERRED_SPACE
        preprocessed = {file.space for file in files if file.entities.get("desc") == "preproc"}
        choices = [space for space in standard if space in preprocessed] or standard
    if name not in choices and len(choices) > 1:
        raise UsageError(f"The runs are in several spaces: {listing(choices)}. Choose one with --space.")
    space = name if name in choices else choices[0]
    logger.info("Using the runs in the space %s (found: %s).", space, listing(spaces))
    files = [file for file in files if file.space == space]
    if resolution:
        chosen_labels([resolution], {file.entities.get("res", "none") for file in files}, "--space res", "")
        files = [file for file in files if file.entities.get("res", "none") == resolution]
    return space, files


def one_for_each_scan(files: list[Named]) -> tuple[list[Named], list[FnormError]]:
    """One image for each scan, whatever the descriptions, resolutions and echoes; and what is undecidable."""
    files = [file for file in files if file.is_magnitude]
    descriptions = {file.entities.get("desc", "none") for file in files}
    if "preproc" in descriptions:
        files = [file for file in files if file.entities.get("desc") == "preproc"]
    elif len(descriptions) > 1:
        raise UsageError(
            f"No run is desc-preproc, and there are several others: {listing(sorted(descriptions))}. "
            'Choose with a --bids-filter-file that holds {"bold": {"desc": "..."}}.'
        )
    else:
        logger.info("No run is desc-preproc; using desc: %s.", listing(descriptions))

    counts = Counter(file.entities.get("res", "none") for file in files)
    ranked = sorted(counts, key=lambda res: (-counts[res], res != "none", res.lstrip("0") != "2", res))
    if len(ranked) > 1:
        logger.info(
            "Of the resolutions %s, preferring %s; --space X:res-N chooses.", listing(ranked), ranked[0]
        )

    def rank(file: Named) -> tuple[bool, int]:
        return "echo" in file.entities, ranked.index(file.entities.get("res", "none"))

    versions = defaultdict(list)
    for file in files:
        versions[frozenset(item for item in file.acquisition.items() if item[0] != "echo")].append(file)
    chosen, problems = [], list[FnormError]()
    for group in versions.values():
        best = [file for file in group if rank(file) == min(map(rank, group))]
        chosen.append(best[0])
        if len(best) > 1:
            problems.append(
                DataError(
                    f"{listing(file.path for file in best)} are versions or echoes of one scan. "
                    "Combine echoes, remove copies, or choose with --bids-filter-file."
                )
            )
    return chosen, problems
