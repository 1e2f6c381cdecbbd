"""Conditions such as ``rt > 0.2 and kind in ["go", "stop"]``: parsed here, and never handed to pandas."""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.errors import UsageError
from bids_fnorm.formats.user_tables import NUMBER
from bids_fnorm.inputs.stats_model.variables import Variable, Variables, same

_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|`[^`]+`|[<>=!~]=|[<>()\[\],&|~]|[\w.+-]+)""")
_WORD = re.compile(r"`[^`]+`|[\w.+-]+")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TRUTHS = {"true": True, "false": False}
_MOST_TOKENS, _MOST_NESTING = 1000, 20
_UNKNOWN = 0.5  # between false and true, so that "and" is a minimum and "or" a maximum


def is_query(text: str) -> bool:
    """Whether the text compares something."""
    return bool(re.search(r"[<>]|[=!~]=|\sin\s*[\[(]", text))


def answer(query: str, variables: Variables) -> Variable:
    """1 where the ``query`` holds, 0 where it does not, and NaN where n/a leaves that open."""
    parser = _Parser(query, variables)
    truth = parser.either(0)
    if parser.tokens:
        raise parser.refusal()
    return parser.first.holding(np.where(truth == _UNKNOWN, np.nan, truth))


def _equal(cell: Any, value: Any) -> bool:
    """True and False, without quotes, are what tables write as 1 and 0, or as those words in any case."""
    if isinstance(value, bool) and isinstance(cell, str) and cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()] == value
    return same(cell, value)


class _Parser:
    first: Variable

    def __init__(self, query: str, variables: Variables) -> None:
        self._query, self._variables = query, variables
        self.tokens = _TOKEN.findall(query)
        if _TOKEN.sub("", query).strip() or len(self.tokens) > _MOST_TOKENS:
            raise self.refusal()

    def refusal(self) -> UsageError:
        return UsageError(
            f"The condition {self._query!r:.200} is not supported. Compare variables with values or each other "
            "by ==, !=, <, <=, >, >= or in, and join with and, or, not and brackets. Put `odd names` in backticks."
        )

    def either(self, depth: int) -> np.ndarray:
        truth = self._both(depth)
        while self._take("or", "|"):
            truth = np.maximum(truth, self._both(depth))
        return truth

    def _both(self, depth: int) -> np.ndarray:
        truth = self._single(depth)
        while self._take("and", "&"):
            truth = np.minimum(truth, self._single(depth))
        return truth

    def _single(self, depth: int) -> np.ndarray:
        if depth > _MOST_NESTING:
            raise self.refusal()
        if self._take("not", "~"):
            return 1 - self._single(depth + 1)
        if self._take("("):
            truth = self.either(depth + 1)
            self._need(")")
            return truth
        if not _WORD.fullmatch(name := self._next()):
            raise self.refusal()
        sign = self._need("==", "!=", "~=", "in", "not", *_ORDERS)
        left = self._column(name.strip("`"), sign in _ORDERS)
        if sign in ("in", "not"):
            if sign == "not":
                self._need("in")
            listed = self._list()
            holds, gaps = (
                np.array([any(_equal(cell, one) for one in listed) for cell in left], bool),
                pd.isna(left),
            )
        else:
            right = self._right(len(left), sign in _ORDERS)
            compare = _ORDERS.get(sign, _equal)
            holds = np.array([compare(a, b) for a, b in zip(left, right, strict=True)], bool)
            gaps = pd.isna(left) | pd.isna(right)
        return np.where(gaps, _UNKNOWN, holds ^ (sign in ("!=", "~=", "not")))

    def _column(self, name: str, as_numbers: bool) -> np.ndarray:
        variable = self._variables.one(name)
        self.first = getattr(self, "first", variable)
        if (variable.timing is None) != (self.first.timing is None):
            raise UsageError(f"The condition {self._query!r:.200} mixes events with volumes. Use one kind.")
        return (self._variables.numbers(name) if as_numbers else variable).values

    def _right(self, count: int, as_numbers: bool) -> np.ndarray:
        token = self._next()
        if token[0] == "`" or (self._variables.has(token) and not NUMBER.fullmatch(token)):
            return self._column(token.strip("`"), as_numbers)
        value = self._value(token)
        if as_numbers and isinstance(value, str):
            raise self.refusal()
        return np.full(count, value, object)

    def _list(self) -> list[Any]:
        closing = {"[": "]", "(": ")"}[self._need("[", "(")]
        values = [self._value(self._next())]
        while self._need(",", closing) == ",":
            values.append(self._value(self._next()))
        return values

    def _value(self, token: str) -> str | float | bool:
        if token[0] in "\"'":
            return token[1:-1]
        if not _WORD.fullmatch(token):
            raise self.refusal()
        return float(token) if NUMBER.fullmatch(token) else _TRUTHS.get(token.lower(), token)

    def _next(self) -> str:
        if not self.tokens:
            raise self.refusal()
        return self.tokens.pop(0)

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and self.tokens[0] in wanted else None

    def _need(self, *wanted: str) -> str:
        if token := self._take(*wanted):
            return token
        raise self.refusal()
