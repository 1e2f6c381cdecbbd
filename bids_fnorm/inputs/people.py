"""What ``participants.tsv`` and the tables in ``phenotype/`` say of each person, joined by label."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from bids_fnorm.errors import DataError, FnormError, listing
from bids_fnorm.formats.user_tables import find_column, read_table, require_column
from bids_fnorm.inputs.covariates import read_covariates

_ID = "participant_id"


class People:
    """The columns of ``participants.tsv`` at ``path``, and of the tables beside it, for ``subjects``.

    ``notes`` gathers what was assumed in reading them.
    """

    def __init__(self, path: Path, subjects: Sequence[str]) -> None:
        self.path, self.table, self.subjects = path, read_table(path), list(subjects)
        self.notes: list[str] = []
        self._unread: list[str] = []

    def cells(self, column: str, path: Path | None = None) -> pd.Series:
        """A column as written, for the subjects who have a row. Anyone listed twice must have one value."""
        rows = self._rows(path or self.path, column)
        return pd.Series(
            self._table(path or self.path).loc[list(rows.values()), column].to_numpy(), list(rows), object
        )

    def values(self, name: str) -> pd.Series:
        """The column ``[TABLE:]NAME`` as floats or as levels in text, for all subjects; missing where unknown."""
        return self._values(*self._located(name))

    def mentioned_in(self, text: str) -> tuple[pd.DataFrame, dict[str, str]]:
        """The participants' columns, and those phenotypes that ``text`` names, as ``values`` gives them.

        Also returns why any cannot be read. Adds no notes.
        """
        text = text.casefold()
        named = [c for table in self._phenotypes.values() for c in table if c.casefold() in text]
        found, unusable, notes = {}, {}, list(self.notes)
        for name in dict.fromkeys([*self.table, *named]):
            try:
                found[name] = self.values(name)
            except FnormError as error:
                unusable[name] = str(error)
        self.notes = notes
        found.pop(_ID, None)
        return pd.DataFrame(found, index=self.subjects), unusable

    def _values(self, path: Path, column: str) -> pd.Series:
        rows = self._rows(path, column)
        read = read_covariates(self._table(path).loc[list(rows.values())], [column], path)
        self.notes += [note for note in read.notes if note not in self.notes]
        return read.values[column].set_axis(list(rows)).reindex(self.subjects)

    def _table(self, path: Path) -> pd.DataFrame:
        return self.table if path == self.path else self._phenotypes[path]

    @cached_property
    def _phenotypes(self) -> dict[Path, pd.DataFrame]:
        tables = {}
        for path in sorted(self.path.with_name("phenotype").glob("[!.]*.tsv")):
            try:
                tables[path] = read_table(path)
            except FnormError as error:  # it matters only if a column is then missed
                self._unread.append(str(error))
        return tables

    def _located(self, name: str) -> tuple[Path, str]:
        if column := find_column(self.table, name):
            return self.path, column
        found = list(self._in_phenotypes(name))
        if len(found) > 1:
            choices = listing(f"{path.stem}:{column}" for path, column in found)
            raise DataError(f"{listing(path for path, _ in found)} all have {name!r}. Name one: {choices}.")
        if found:
            return found[0]
        try:
            return self.path, require_column(self.table, name, self.path)
        except DataError as error:
            others = [
                f"{path} has: {listing(table.columns, 20)}." for path, table in self._phenotypes.items()
            ]
            raise DataError(" ".join([str(error), *others[:10], *self._unread])) from None

    def _in_phenotypes(self, name: str) -> Iterator[tuple[Path, str]]:
        for path, table in self._phenotypes.items():
            if column := find_column(table, name) or find_column(table, name.removeprefix(f"{path.stem}:")):
                yield path, column

    def _rows(self, path: Path, column: str) -> dict[str, int]:
        """Each subject's line."""
        table, wanted = self._table(path), set(self.subjects)
        lines: dict[str, int] = {}
        for line, label in table[require_column(table, _ID, path)].dropna().items():
            subject = re.sub("(?i)^sub-", "", label)
            first = lines.setdefault(subject, line)
            if subject in wanted and table.at[first, column] != table.at[line, column]:
                raise DataError(
                    f"{path} lists sub-{subject} on lines {first} and {line}, with different "
                    f"{column}. Keep one row for each person."
                )
        if wanted and not lines.keys() & wanted:
            raise DataError(
                f"{path} lists {listing(lines, 5)}, but the subjects are {listing(self.subjects, 5)}. "
                "Spell participant_id as in the folder names, leading zeros included."
            )
        return {subject: lines[subject] for subject in self.subjects if subject in lines}
