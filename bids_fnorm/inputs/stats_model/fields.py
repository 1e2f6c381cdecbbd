"""Checks of the values in a model file, whose messages say where the fault is."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from bids_fnorm.errors import FnormError, UsageError, listing

INTERCEPT = "intercept"
CONDITION_PREFIX = "trial_type."

_FRACTION = re.compile(r"([+-]?[0-9]{1,9}(?:\.[0-9]+)?)(?:/([1-9][0-9]{0,8}))?")


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put ``place`` before the message of any refusal."""
    try:
        yield
    except FnormError as error:
        raise type(error)(f"{place}: {error}") from None


def fields(value: Any, where: str, required: Collection[str], optional: Collection[str] = ()) -> Any:
    """An object with these keys, less those that are null."""
    if not isinstance(value, dict):
        raise UsageError(f"{where} must be an object, in braces.")
    value = {key: item for key, item in value.items() if item is not None and key != "Description"}
    if unknown := [key for key in value if key not in {*required, *optional}]:
        raise UsageError(
            f"{listing(unknown)} in {where} is not supported. Use only: {listing([*required, *optional])}."
        )
    if missing := [key for key in required if key not in value]:
        raise UsageError(f"{where} lacks {listing(missing)}. Add it.")
    return value


def items(value: Any) -> list[Any]:
    """A list, where one value may stand for a list of it."""
    return value if isinstance(value, list) else [value]


def name(value: Any, where: str) -> str:
    """One name, composed as the tables' are."""
    if not isinstance(value, str) or not value:
        raise UsageError(f"{where} must hold names, in quotes.")
    return unicodedata.normalize("NFC", value)


def names(value: Any, where: str) -> tuple[str, ...]:
    """Names of variables, among which 1 is the intercept."""
    return tuple(INTERCEPT if one in (1, "1") else name(one, where) for one in items(value))


def one_of(value: Any, where: str, allowed: Collection[str]) -> str:
    """The one of ``allowed`` that ``value`` spells, in any case."""
    for choice in allowed:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise UsageError(f"{where} {value!r:.80} is not supported. Use: {listing(allowed)}.")


def number(value: Any, where: str) -> float:
    """A number, or a fraction in quotes."""
    if type(value) in (int, float) and abs(value) < 1e12:
        return float(value)
    if isinstance(value, str) and (match := _FRACTION.fullmatch(value)):
        return float(match[1]) / int(match[2] or 1)
    raise UsageError(f'{where} {value!r:.80} is not supported. Use a number, or one like "1/3".')


def flag(value: Any, where: str) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise UsageError(f"{where} must be true or false, without quotes.")
    return value


def level(value: Any, where: str) -> str | float:
    """A value that a cell of a table may have."""
    return name(value, where) if isinstance(value, str) else number(value, where)


def filters(value: Any, where: str) -> dict[str, tuple[str | float, ...]]:
    """The values allowed for each of some variables."""
    given = fields(value, where, [], value if isinstance(value, dict) else ())
    return {key: tuple(level(one, f"{where}'s {key}") for one in items(given[key])) for key in given}
