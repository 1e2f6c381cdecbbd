"""Finished work that a call's settings or inputs contradict: refused by name, or discarded."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from bids_fnorm import __version__
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.revisions import outdated
from bids_fnorm.engine.steps import Step, changed_settings, differences, with_dependants
from bids_fnorm.errors import UsageError, listing

logger = logging.getLogger(__name__)


def settle(
    records: Records,
    settings: Mapping[str, Any],
    steps: Iterable[Step],
    overwrite: bool,
    dry_run: bool,
    unmarked: Mapping[str, str] | None = None,
) -> list[str]:
    """Refuse any conflict; or to ``overwrite``, discard what conflicts or is outdated, and all built on it.

    ``unmarked`` says by name why other steps conflict, though their ids do not show it.
    Returns the names of the steps discarded, or in a ``dry_run`` of those that would be.
    """
    finished, earlier = records.everything(), outdated(records)
    if others := sorted({record["version"] for record in finished.values()} - {__version__}):
        logger.warning("Work in %s was finished by bids-fnorm %s.", records.out, listing(others))
    conflicts = {name: changed_settings(record, settings) for name, record in finished.items()}
    conflicts |= {
        step.name: differences(finished[step.name], step) for step in steps if step.name in finished
    }
    for name, why in (unmarked or {}).items():
        conflicts.setdefault(name, []).append(why)
    for name in earlier.keys() & conflicts if overwrite else ():
        conflicts[name].append(f"the method of {records.kind(name)} has been corrected")
    reasons = list(dict.fromkeys(reason for found in conflicts.values() for reason in found))
    if not reasons:
        return []
    if not overwrite:
        raise UsageError(
            f"This call conflicts with finished work in {records.out}: {listing(reasons, 8)}. Add --overwrite "
            "to redo what depends on that, or choose another output folder."
        )
    stale = with_dependants(finished, (name for name, found in conflicts.items() if found))
    logger.warning("Redoing %d finished steps, because %s.", len(stale), listing(reasons, 8))
    if not dry_run:
        # Dependants go first: if this is cut short, what remains still conflicts and is found again.
        for name in reversed(stale):
            records.discard(name)
    return stale
