"""What is known of a run or a session: its entities, and its rows in the dataset's tables."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bids_fnorm.errors import DataError
from bids_fnorm.formats.user_tables import read_table, require_column
from bids_fnorm.inputs.stats_model.variables import same, typed
from bids_fnorm.inputs.study import Run

# The names that models use for the entities of file names.
ENTITIES = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "run": "run",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "echo": "echo",
}
Facts = dict[str, Any]


def entities(run: Run) -> Facts:
    """A run's entities under the models' names. The run's own number is a float."""
    found: Facts = {name: run.entities[key] for name, key in ENTITIES.items() if key in run.entities}
    return found | ({"run": float(found["run"])} if found.get("run", "").isdecimal() else {})


def passes(name: str, cell: Any, allowed: Iterable[str | float]) -> bool:
    """Whether the variable ``name`` has one of the ``allowed`` values, which may begin as in ``sub-01``."""
    prefix = f"{ENTITIES[name]}-" if name in ENTITIES else ""
    values = [value.removeprefix(prefix) if isinstance(value, str) else value for value in allowed]
    return not pd.isna(cell) and any(same(cell, value) for value in values)


@dataclass(frozen=True)
class Tables:
    """The ``roots`` that may hold scans.tsv and sessions.tsv files, and the file of ``participants``."""

    roots: tuple[Path, ...]
    participants: Path | None

    def of_run(self, run: Run) -> Facts:
        """A run's cells, as text, in the participants', sessions' and scans' tables."""
        person = _row(
            self.participants, "participant_id", lambda cell: re.sub("(?i)^sub-", "", cell) == run.subject
        )
        folders = [f"{key}-{run.entities[key]}" for key in ("sub", "ses") if key in run.entities]
        scans = self._first(Path(*folders, "_".join([*folders, "scans.tsv"])))
        scan = _row(scans, "filename", lambda cell: _is_of(cell, run.entities))
        return person | self.of_session(run.subject, run.session) | scan

    def of_session(self, subject: str, session: str | None) -> Facts:
        """A session's cells, as text, in its subject's table of sessions."""
        path = self._first(Path(f"sub-{subject}", f"sub-{subject}_sessions.tsv")) if session else None
        return _row(path, "session_id", lambda cell: cell.removeprefix("ses-") == session)

    def _first(self, relative: Path) -> Path | None:
        paths = (root / relative for root in self.roots)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)


def with_numbers(rows: list[Facts]) -> pd.DataFrame:
    """The text ``rows`` as a table, with floats in each column that holds only numbers."""
    names = dict.fromkeys(name for row in rows for name in row)
    text = pd.DataFrame(
        {name: [row.get(name) for row in rows] for name in names}, range(len(rows)), dtype=object
    )
    return pd.DataFrame({name: typed(text, name, Path(name)) for name in names}, text.index)


def _row(path: Path | None, key: str, is_wanted: Callable[[str], bool]) -> Facts:
    """The cells of the wanted rows. Those of a scan's several echoes count only where they agree."""
    if path is None:
        return {}
    table = read_table(path)
    column = require_column(table, key, path)
    rows = table[[cell is not None and is_wanted(cell) for cell in table[column]]]
    if rows[column].duplicated().any() and len(rows.drop_duplicates()) > rows[column].nunique():
        raise DataError(f"{path} has different rows for {rows[column].iloc[0]}. Keep one.")
    cells = {name: set(rows[name]) for name in table.columns if name != column}
    return {name: values.pop() if len(values) == 1 else None for name, values in cells.items()}


def _is_of(filename: str, wanted: Mapping[str, str]) -> bool:
    *parts, suffix = re.split(r"[/\\]", filename)[-1].split("_")
    found = dict(part.split("-", 1) for part in parts if "-" in part)

    def plain(labels: Mapping[str, str]) -> dict[str, str]:
        return {k: v.lstrip("0") if k == "run" else v for k, v in labels.items() if k not in ("echo", "part")}

    return suffix.startswith("bold") and plain(found) == plain(wanted)
