"""A run's events, under stated rules for everything that BIDS leaves open."""

from collections import Counter

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError
from bids_fnorm.formats.user_tables import find_column, numeric, read_table, require_column
from bids_fnorm.inputs.study import CONDITION_COLUMN, Run

UNNAMED_CONDITION = "event"


def load_events(run: Run) -> pd.DataFrame | None:
    """Onset and duration in seconds, and trial_type, sorted by onset; ``None`` if the run has no events."""
    return read_events(run)[0]


def event_table(run: Run) -> tuple[pd.DataFrame, np.ndarray]:
    """All columns of the events that begin before the run ends, as text, and their timing (2, N) in seconds.

    They are sorted by onset, and trial_type holds the conditions, whichever column they come from.
    """
    assert run.events
    table = read_table(run.events)
    onsets, durations = numeric(table, "onset", run.events), numeric(table, "duration", run.events)
    rows = np.flatnonzero(onsets < _end(run))
    rows = rows[np.argsort(onsets[rows], kind="stable")]
    kinds = pd.Series(_kinds(table, run)[0], table.index, object)
    timing = np.array([onsets[rows], np.nan_to_num(durations[rows])])
    return table.assign(**{CONDITION_COLUMN: kinds}).iloc[rows], timing


def _end(run: Run) -> float:
    return run.start_time + run.volumes * run.tr


def _kinds(table: pd.DataFrame, run: Run) -> tuple[np.ndarray, bool]:
    """Each row's condition, and whether they are all unnamed."""
    assert run.events
    name = run.condition_column
    column = find_column(table, name) if name == CONDITION_COLUMN else require_column(table, name, run.events)
    unnamed = column is None or bool(table[column].isna().all())
    return np.full(len(table), UNNAMED_CONDITION, object) if unnamed else table[column].to_numpy(), unnamed


def read_events(run: Run) -> tuple[pd.DataFrame | None, Counter[str]]:
    """As ``load_events``, with the number of events that each rule was applied to."""
    path = run.events
    if path is None:
        return None, Counter()
    table = read_table(path)
    onsets, durations = numeric(table, "onset", path), numeric(table, "duration", path)
    if (durations < 0).any():
        raise DataError(
            f"{path}, line {table.index[(durations < 0).argmax()]}: the duration is negative. "
            "Give seconds, 0 for an instant, or n/a."
        )
    name, end = run.condition_column, _end(run)
    kinds, unnamed = _kinds(table, run)
    timed = ~np.isnan(onsets)
    named = timed & ~pd.isna(kinds)
    used = named & (onsets < end)
    if 2 * used.sum() < named.sum() or (durations[used] > 2 * end).any():
        raise DataError(
            f"{path} has onsets up to {onsets[named].max():g} and durations up to "
            f"{np.nan_to_num(durations[named]).max():g}, but {run.bold.name} lasts {end:g} s. Check that "
            "they are in seconds from the start of this run, that the TR is right, and that the run is whole."
        )
    rows = np.flatnonzero(used)[np.argsort(onsets[used], kind="stable")]
    events = {"onset": onsets[rows], "duration": np.nan_to_num(durations[rows]), "trial_type": kinds[rows]}
    counts = {
        "have no onset and are dropped": (~timed).sum(),
        f"have no {name}, unlike the others, and are dropped": (timed & ~named).sum(),
        "begin after the run ends and are dropped": (named & ~used).sum(),
        f"have no {name} and form the condition {UNNAMED_CONDITION!r}": used.sum() * unnamed,
        "have a duration of 0 or n/a and are modelled as impulses": (events["duration"] == 0).sum(),
        "begin before the run and are modelled from then": (events["onset"] < 0).sum(),
        "are out of order and are sorted": (np.diff(onsets[used]) < 0).sum(),
        "repeat another exactly and count twice": len(rows) - len(set(zip(*events.values(), strict=True))),
    }
    return pd.DataFrame(events) if len(rows) else None, +Counter({k: int(n) for k, n in counts.items()})
