"""What each scan is used for: which tasks are rest, which are fitted, and which are warped and analysed."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_fnorm.errors import FnormError, NoMatchError, listing
from bids_fnorm.formats.files import has_content
from bids_fnorm.formats.user_tables import read_table
from bids_fnorm.inputs.file_names import Named
from bids_fnorm.inputs.pairing import Companions
from bids_fnorm.inputs.request import FitChoice, Selection
from bids_fnorm.inputs.selection import chosen_labels, in_sessions
from bids_fnorm.inputs.study import Run

logger = logging.getLogger(__name__)

PLAIN_REST_NAMES = ("rest", "resting", "restingstate")
_SHARE_WITH_REST = 0.8


class Uses:
    """The uses of ``files``, whose events may lie in the dataset at ``raw``.

    ``offered`` are the files of the sessions asked for, with rest from other sessions for those who lack it.
    """

    def __init__(self, files: list[Named], raw: Path | None, selection: Selection) -> None:
        self._selection = selection
        self._rest = (
            selection.chosen.rest if selection.chosen else _rest_names(files, raw, selection.rest_task)
        )
        self.offered = in_sessions(files, selection.session_label)
        present = {file.entities["sub"] for file in self.offered}
        lacking = present - {file.entities["sub"] for file in self.offered if self._is_rest(file)}
        self._lent = {file for file in files if self._is_rest(file) and file.entities["sub"] in lacking}
        if self._lent and (selection.chosen or selection).fit_on != "task":
            who = listing(sorted({f"sub-{file.entities['sub']}" for file in self._lent}), 8)
            logger.info(
                "--session-label leaves no rest for %s, so that of their other sessions is kept.", who
            )
            self.offered = [*self.offered, *(file for file in files if file in self._lent)]

    def choose(self, scans: list[Named]) -> list[Named]:
        """Settle the ``choice`` of what to fit among ``scans``, and return those that have some use."""
        found = {file.entities["task"] for file in scans}
        rest = {task for task in found if task.lower() in self._rest}
        asked = {label.removeprefix("task-") for label in self._selection.task}
        if rest and "rest" in asked - (found - rest):  # whatever the rest is called
            asked = asked - {"rest"} | rest
        # Rest that a folder has fitted whole cannot be judged, and is analysed only if that is asked for.
        fitted_whole = self._selection.chosen and not self._selection.chosen.splits_rest
        usual = found - rest or (set() if fitted_whole else rest)
        self._analysed = chosen_labels(asked, found, "--task", "") if asked else usual
        self.choice = self._selection.chosen or self._choice(scans, found - rest)
        return [file for file in scans if self.is_fitted(file) or self._is_analysed(file)]

    def is_fitted(self, file: Named) -> bool:
        """Whether any of the scan may be fitted."""
        return self.choice.fits(file.entities["task"])

    def run(self, file: Named, companions: Companions) -> Run:
        """The scan as a run, wholly fitted or wholly held out until ``hold_out`` has split it."""
        run = companions.run(file, self._is_rest(file), self._selection)
        whole = range(run.volumes)
        fitted, held = (whole, range(0)) if self.is_fitted(file) else (range(0), whole)
        return replace(run, fitted=fitted, held_out=held, is_analysed=self._is_analysed(file))

    def _is_rest(self, file: Named) -> bool:
        return file.entities["task"].lower() in self._rest

    def _is_analysed(self, file: Named) -> bool:
        return file.entities["task"] in self._analysed and file not in self._lent

    def _choice(self, scans: list[Named], others: set[str]) -> FitChoice:
        fit_on, selected = self._selection.fit_on, self._analysed & others
        subjects = {file.entities["sub"] for file in scans}
        rested = {file.entities["sub"] for file in scans if self._is_rest(file)}
        if fit_on == "auto":
            fit_on = "rest" if len(rested) >= _SHARE_WITH_REST * len(subjects) or not selected else "all"
            if fit_on == "all":
                message = (
                    "%d of %d subjects have rest, so the warps are fitted to task runs too (--fit-on all)."
                )
                logger.info(message, len(rested), len(subjects))
        if fit_on == "rest" and not rested:
            raise NoMatchError(
                f"--fit-on rest, but no task is named as rest among: {listing(sorted(others))}. "
                "Name the resting one with --rest-task, or give --fit-on task."
            )
        if fit_on == "task" and not others:
            raise NoMatchError("--fit-on task, but the selected runs are all rest. Give --fit-on rest.")
        tasks = () if fit_on == "rest" else tuple(sorted(selected or others))
        return FitChoice(fit_on, self._rest, tasks, splits_rest=not selected)


def _rest_names(files: list[Named], raw: Path | None, asked: Sequence[str]) -> tuple[str, ...]:
    """In lower case. A label that only begins with "rest", as ``restudy`` does, is rest if it has no events."""
    found = {file.entities["task"] for file in files}
    names = {label.removeprefix("task-").lower() for label in asked}
    if unknown := sorted(names - {task.lower() for task in found}):
        raise NoMatchError(
            f"--rest-task {listing(unknown)} matches nothing. The tasks are: {listing(sorted(found))}."
        )
    if not asked:
        names, companions = {*PLAIN_REST_NAMES}, Companions(files, raw)
        for task in sorted(found):
            if task.lower().startswith("rest") and task.lower() not in names:
                if any(_has_events(file, companions) for file in files if file.entities["task"] == task):
                    logger.info(
                        "The task %s has events, so it is not rest; --rest-task says otherwise.", task
                    )
                else:
                    logger.info("The task %s is taken to be rest; --rest-task says otherwise.", task)
                    names.add(task.lower())
    return tuple(sorted(names))


def _has_events(file: Named, companions: Companions) -> bool:
    """Converters give rest a file with no row, or with one that stands for the whole run."""
    try:
        path = companions.events(file)
        if path is None or (path.is_file() and not has_content(path)):
            return False
        return len(read_table(path)) > 1
    except FnormError:  # something is there, and the checks will say what is wrong with it
        return True
