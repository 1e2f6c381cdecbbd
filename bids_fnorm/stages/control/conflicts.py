"""Finished work that a call's settings or inputs contradict: refused by name, or discarded."""

import logging
from collections.abc import Iterable

from bids_fnorm import __version__
from bids_fnorm.errors import UsageError, listing
from bids_fnorm.settings import Settings
from bids_fnorm.stages.control.records import Records
from bids_fnorm.stages.control.remembered import REMEMBERED
from bids_fnorm.stages.control.steps import Step, changed_settings, differences, plain

logger = logging.getLogger(__name__)


def settle(records: Records, settings: Settings, steps: Iterable[Step]) -> list[str]:
    """Refuse any conflict; or with ``--overwrite``, discard what conflicts and all that was built on it.

    Returns the names of the steps discarded, or in a dry run of those that would be.
    """
    finished, current = records.everything(), plain(settings, *REMEMBERED)
    if others := sorted({record["version"] for record in finished.values()} - {__version__}):
        logger.warning("Work in %s was finished by bids-fnorm %s, and is kept.", records.out, listing(others))
    conflicts = {name: changed_settings(record, current) for name, record in finished.items()}
    conflicts |= {
        step.name: differences(finished[step.name], step) for step in steps if step.name in finished
    }
    reasons = list(dict.fromkeys(reason for found in conflicts.values() for reason in found))
    if not reasons:
        return []
    if not settings.overwrite:
        raise UsageError(
            f"This call conflicts with finished work in {records.out}: {listing(reasons, 8)}. Add --overwrite "
            "to redo what depends on that, or choose another output folder."
        )
    stale = dict.fromkeys(name for name, found in conflicts.items() if found)
    while more := [n for n, record in finished.items() if n not in stale and record["needs"].keys() & stale]:
        stale |= dict.fromkeys(more)
    logger.warning("Redoing %d finished steps, because %s.", len(stale), listing(reasons, 8))
    if not settings.dry_run:
        # Dependants go first: if this is cut short, what remains still conflicts and is found again.
        for name in reversed(stale):
            records.discard(name)
    return list(stale)
