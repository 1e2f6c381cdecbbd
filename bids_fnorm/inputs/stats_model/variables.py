"""The variables that a node's transformations and X can name."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, NoMatchError, UsageError, listing
from bids_fnorm.formats.user_tables import NUMBER, find_column, numeric
from bids_fnorm.statistics.design import Regressor, sampled


@dataclass(frozen=True, eq=False)
class Variable:
    """``values`` (N,): floats with NaN for n/a, or text with None; one for each event, volume or map.

    Events have a ``timing`` (2, N) in seconds, and some may have been ``removed`` (N,). A variable that
    ``is_condition`` is trial_type or one of its levels, as given. A ``continuous`` one is a signal in time
    that the model's author may think of at another rate than the volumes'. If convolved it has a ``response``.
    """

    values: np.ndarray
    timing: np.ndarray | None = None
    of_events: bool = False
    is_condition: bool = False
    continuous: bool = False
    removed: np.ndarray | None = None
    response: Regressor | None = None

    @property
    def is_text(self) -> bool:
        """Whether its values are."""
        return self.values.dtype == object

    def holding(self, values: np.ndarray) -> "Variable":
        """The same events or volumes, with other values."""
        return replace(self, values=values, is_condition=False, response=None)

    def levels(self) -> dict[str, np.ndarray]:
        """For each of its values in order, 1 where it has that, 0 where another, and NaN for n/a."""
        gaps = pd.isna(self.values)
        found = sorted(set(self.values[~gaps]))
        return {spelt(level): np.where(gaps, np.nan, self.values == level) for level in found}


def spelt(value: Any) -> str:
    """A level as it appears in names: 2, not 2.0."""
    return value if isinstance(value, str) else f"{value + 0.0:.15g}"


def same(cell: Any, value: Any) -> bool:
    """Whether two values agree: as text if both are, and otherwise as numbers."""
    if isinstance(cell, str) == isinstance(value, str):
        return bool(cell == value)
    text, number = (cell, value) if isinstance(cell, str) else (value, cell)
    return bool(NUMBER.fullmatch(text)) and float(text) == number


def is_wild(pattern: str) -> bool:
    """Whether a name holds ``*`` or ``?``."""
    return "*" in pattern or "?" in pattern


def matching(names: Iterable[str], pattern: str) -> list[str]:
    """The ``names`` that ``pattern`` matches. Brackets stand for themselves."""
    return [name for name in names if fnmatchcase(name, pattern.replace("[", "[[]"))]


def other_coding(own: Mapping[str, str], usual: Mapping[str, str]) -> str:
    """In words, how some data's ``Variables.codings`` differ from the ``usual``."""
    name = next(name for name in (*usual, *own) if own.get(name) != usual.get(name))
    return f"{name} would be relative to {own.get(name, 'nothing')}, and elsewhere to {usual.get(name, 'nothing')}"


def typed(table: pd.DataFrame, column: str, path: Path) -> np.ndarray:
    """A column of ``read_table``, as floats if it holds only numbers."""
    with suppress(DataError):
        return numeric(table, column, path)
    return table[column].to_numpy(object)


class Variables:
    """The variables ``own`` by name. In a run, volumes are at ``times`` (T,), and ``more`` finds confounds.

    ``made`` has the names that instructions or factors gave, ``gone`` those taken away, and ``used`` those
    asked for. A level that these data lack is all 0, and is listed as ``absent``.
    """

    def __init__(
        self,
        given: Mapping[str, Variable],
        times: np.ndarray | None = None,
        more: Callable[[str], Mapping[str, np.ndarray]] | None = None,
    ) -> None:
        self.own, self.times, self.more = dict(given), times, more
        self.hidden: dict[str, Variable] = {}  # found by their whole names only
        self.made: set[str] = set()
        self.gone: set[str] = set()
        self.used: set[str] = set()
        self.absent: set[str] = set()
        self.borrowed: set[str] = set()  # from the confounds
        self.codings: dict[str, str] = {}  # what a factor's columns are relative to, where the data chose
        self.factors: dict[str, tuple[Variable, set[str]]] = {}  # by their levels' prefix

    def __getitem__(self, name: str) -> Variable:
        return self.own[name] if name in self.own else self.hidden[name]

    def has(self, name: str) -> bool:
        """Whether a column has this name. Factor hides its input, and onset and duration are hidden too."""
        return name in self.own or name in self.hidden

    def put(self, name: str, variable: Variable) -> None:
        """Add or replace a variable."""
        self.own[name] = variable
        self.made.add(name)
        self.gone.discard(name)

    def remove(self, name: str) -> None:
        """Take a variable away."""
        self.own.pop(name, None)
        self.hidden.pop(name, None)
        self.gone.add(name)

    def put_levels(self, prefix: str, source: Variable, levels: Mapping[str, Variable]) -> None:
        """Add the ``levels`` of ``source``, each named ``prefix`` and its own name."""
        self.factors[prefix] = source, set(source.levels())
        for level, variable in levels.items():
            self.put(prefix + level, variable)

    def find(self, pattern: str) -> list[str]:
        """The names that ``pattern`` stands for, confounds apart. ``column.level`` needs no Factor."""
        self._expand(pattern)
        if is_wild(pattern):
            found = [name for name in matching(self.own, pattern) if not self.own[name].is_text]
            if not found and pattern.startswith(tuple(self.factors)):
                self.absent.add(pattern)
        else:
            found = [name for name in [self._exact(pattern)] if name]
        self.used.update(found)
        return found

    def require(self, pattern: str) -> list[str]:
        """As ``find``, confounds included; a name that stands for nothing is refused."""
        found = self.find(pattern)
        if self.more and (is_wild(pattern) or not found) and not pattern.startswith(tuple(self.factors)):
            for name, values in self.more(pattern).items():
                name = name if is_wild(pattern) else pattern
                if name not in self.own and name not in self.gone:
                    self.own[name] = Variable(values)
                    self.borrowed.add(name)
                    found.append(name)
        if not found and pattern not in self.absent:
            there = listing(name for name in self.own if name not in self.absent)
            also = " and the confounds" * bool(self.more)
            raise NoMatchError(
                f"There is no variable {pattern!r}. Correct it, or add it. There are: {there}{also}."
            )
        return found

    def one(self, name: str) -> Variable:
        """The variable of this name."""
        if len(found := self.require(name)) != 1:
            raise UsageError(f"{name!r} must name one variable, and names {listing(found)}.")
        return self[found[0]]

    def numbers(self, name: str) -> Variable:
        """A variable that must hold numbers."""
        variable = self[name]
        if not variable.is_text:
            return variable
        words = [cell for cell in variable.values if cell is not None and not NUMBER.fullmatch(cell)]
        if words:
            odd = min(words, key=lambda cell: bool(re.fullmatch(r"[0-9,]+|NA|NaN", cell)))
            raise DataError(
                f"{name!r} holds text, such as {odd[:60]!r}, where numbers are needed. Write plain numbers or "
                f"n/a, or name its levels, as in {name}.{odd[:60]} or {name}.*."
            )
        return variable.holding(
            np.array([np.nan if cell is None else float(cell) for cell in variable.values])
        )

    def at_volumes(self, variable: Variable) -> Variable:
        """A numeric variable with a value for each volume, if it is of events; n/a counts as no event."""
        if variable.timing is None or self.times is None:
            return variable
        values = sampled(self.times, variable.timing, np.nan_to_num(variable.values))
        return Variable(values, of_events=True, continuous=True)

    def _expand(self, pattern: str) -> None:
        if "." in pattern and not matching(self.own, pattern):
            self._respell(pattern.partition(".")[0])
        for name, source in list(self.own.items()):
            prefix = f"{name}."
            if not pattern.startswith(prefix) or prefix in self.factors or source.response:
                continue
            if source.is_text or not matching(self.own, pattern):
                levels = {
                    k: replace(source, values=v)
                    for k, v in source.levels().items()
                    if prefix + k not in self.own
                }
                self.put_levels(prefix, source, levels)
                self.used.add(name)

    def _exact(self, name: str) -> str | None:
        if name in self.own or name in self.hidden:
            return name
        if name in self.gone:
            return None
        parent, _, kind = name.rpartition("_")
        if parent in self.own and (response := self.own[parent].response) and kind in response.companions:
            self.hidden[name] = replace(self.own[parent], values=response.companions[kind], response=None)
            self.made.add(name)
            return name
        for prefix, (source, levels) in self.factors.items():
            level = name.removeprefix(prefix)
            if level == name or level in levels:  # a level that Factor dropped does not come back
                continue
            if (
                not source.is_text
                and NUMBER.fullmatch(level)
                and (plain := prefix + spelt(float(level))) in self.own
            ):
                self.hidden[name] = self.own[plain]
                self.made.add(name)
                return name
            self.put(name, replace(source, values=np.where(pd.isna(source.values), np.nan, 0.0)))
            self.absent.add(name)
            return name
        return name if self._respell(name) else None

    def _respell(self, name: str) -> bool:
        """Give a column this ``name`` if its own differs only by case, which a spreadsheet may have changed."""
        if name in self.own or name in self.hidden or name in self.gone:
            return False
        given = [other for other in self.own if other not in self.made]
        if column := find_column(pd.DataFrame(columns=given), name):
            self.own[name] = self.own.pop(column)
            self.used.add(column)
        return bool(column)
