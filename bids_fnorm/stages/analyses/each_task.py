"""One analysis over all tasks, where a task that does not allow it must not stop the others."""

import logging
from collections.abc import Callable
from typing import TypeVar

from bids_fnorm.stages.analyses.cohort import Cohort, Skipped

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


def each_task(
    cohort: Cohort, what: str, analyse: Callable[[str], Result], notes: list[str]
) -> dict[str, Result]:
    """What ``analyse(task)`` found, by task. Skipped tasks go in ``notes``; if all are, so is the analysis."""
    if not cohort.tasks:
        raise Skipped(f"There are no task runs, so no {what}.")
    found, skipped = {}, []
    for task in cohort.tasks:
        try:
            found[task] = analyse(task)
        except Skipped as why:
            skipped.append(f"No {what} in the task {task}: {why}")
    if not found:
        raise Skipped(skipped[0])
    for note in skipped:
        logger.warning("%s", note)
    notes += skipped
    return found
