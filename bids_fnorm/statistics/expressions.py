"""Contrast expressions such as ``go-left - (stop + 2back) / 2``: parsed, and never evaluated as code.

A condition's name may hold any character, so the text cannot be cut into words beforehand. Every way of
reading it with the known names is followed, and it is accepted only if they all give the same weights.
"""

import re
from collections.abc import Collection
from fractions import Fraction

from bids_fnorm.errors import NoMatchError, UsageError

MAX_LENGTH = 4000
MAX_NESTING = 20

_NUMBER = re.compile(r"([0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20})([eE][+-]?[0-9]{1,2})?")
_QUOTES = "\"'`"
_MOST_READINGS = 8
_LARGEST_WEIGHT = 10**12

Weights = frozenset[tuple[str, Fraction]]
Value = Fraction | Weights
Readings = set[tuple[int, Value]]  # where each reading ends, and what it means


def parse_contrast(expression: str, conditions: Collection[str]) -> dict[str, float]:
    """The non-zero weight of each of ``conditions`` in a linear ``expression``.

    Raises ``NoMatchError`` if it cannot be read with these names, and ``UsageError`` if it is ambiguous.
    """
    if len(expression) > MAX_LENGTH:
        raise UsageError(f"A contrast may be {MAX_LENGTH} characters long; this has {len(expression)}.")
    parser = _Parser(expression.rstrip(), conditions)
    ends = parser.sum(0, 0)
    meanings = [value for end, value in ends if end == len(parser.text) and isinstance(value, frozenset)]
    if not meanings:
        raise NoMatchError(
            f"The contrast {expression!r} is not a weighted sum, such as a - (b + c) / 2, of the conditions "
            f"{', '.join(map(repr, sorted(conditions)))}."
        )
    if len(meanings) > 1:
        raise _ambiguous(expression, " or ".join(sorted(map(_spelt, meanings))[:2]))
    if not meanings[0]:
        raise UsageError(f"The contrast {expression!r} gives every condition a weight of zero. Correct it.")
    if not all(1 / _LARGEST_WEIGHT < abs(weight) < _LARGEST_WEIGHT for _, weight in meanings[0]):
        raise UsageError(f"The contrast {expression!r} has weights too large or small to use. Rescale it.")
    return {name: float(weight) for name, weight in sorted(meanings[0])}


def _ambiguous(expression: str, meanings: str) -> UsageError:
    return UsageError(
        f"The contrast {expression!r} is ambiguous: it can mean {meanings}. "
        "Put each condition's name in quotes, and write numbers with a decimal point."
    )


def _spelt(weights: Weights) -> str:
    return (
        " ".join(f'{"+" if weight > 0 else ""}{weight}*"{name}"' for name, weight in sorted(weights)) or "0"
    )


def _scaled(value: Value, factor: Fraction) -> Value:
    if isinstance(value, Fraction):
        return value * factor
    return frozenset((name, weight * factor) for name, weight in value if factor)


def _combined(left: Value, operator: str, right: Value) -> Value | None:
    """The result, or ``None`` where it would not be linear in the conditions."""
    if operator in "+-":
        if isinstance(left, Fraction) or isinstance(right, Fraction):
            return None
        total = dict(left)
        for name, weight in right:
            total[name] = total.get(name, Fraction()) + (weight if operator == "+" else -weight)
        return frozenset(item for item in total.items() if item[1])
    if operator == "/":
        return _scaled(left, 1 / right) if isinstance(right, Fraction) and right else None
    if isinstance(left, Fraction):
        return _scaled(right, left)
    return _scaled(left, right) if isinstance(right, Fraction) else None


class _Parser:
    """Recursive descent, in which each rule returns all its readings from a position."""

    def __init__(self, text: str, conditions: Collection[str]) -> None:
        self.text = text
        self._spellings = [(f"{q}{name}{q}", name) for name in conditions if name for q in ("", *_QUOTES)]
        self._known: dict[tuple[int, str], Readings] = {}

    def sum(self, start: int, depth: int) -> Readings:
        return self._chain(start, depth, "+-")

    def _chain(self, start: int, depth: int, operators: str) -> Readings:
        """Operands joined by ``operators``, from the left."""

        def operand(at: int) -> Readings:
            return self._chain(at, depth, "*/") if operators == "+-" else self._operand(at, depth)

        if (start, operators) in self._known:
            return self._known[start, operators]
        readings: Readings = set()
        pending: dict[int, set[Value]] = {}
        for end, value in operand(start):
            pending.setdefault(end, set()).add(value)
        while pending:
            end = min(pending)
            values = pending.pop(end)
            if len(values) > _MOST_READINGS:
                raise _ambiguous(self.text, "many things")
            readings.update((end, value) for value in values)
            at = self._skip(end)
            if self.text.startswith(tuple(operators), at):
                for after, right in operand(at + 1):
                    results = (_combined(left, self.text[at], right) for left in values)
                    if linear := {result for result in results if result is not None}:
                        pending.setdefault(after, set()).update(linear)
        self._known[start, operators] = readings
        return readings

    def _operand(self, start: int, depth: int) -> Readings:
        if depth > MAX_NESTING:
            raise UsageError(f"A contrast may nest brackets and signs {MAX_NESTING} deep. Simplify it.")
        text, at = self.text, self._skip(start)
        readings: Readings = {
            (at + len(spelling), frozenset({(name, Fraction(1))}))
            for spelling, name in self._spellings
            if text.startswith(spelling, at)
        }
        if number := _NUMBER.match(text, at):
            readings.add((number.end(), Fraction(number[0])))
        if text.startswith(("+", "-"), at):
            sign = Fraction(-1 if text[at] == "-" else 1)
            readings.update((end, _scaled(value, sign)) for end, value in self._operand(at + 1, depth + 1))
        if text.startswith("(", at):
            inner = ((self._skip(end), value) for end, value in self.sum(at + 1, depth + 1))
            readings.update((end + 1, value) for end, value in inner if text.startswith(")", end))
        return readings

    def _skip(self, at: int) -> int:
        while self.text[at : at + 1].isspace():
            at += 1
        return at
