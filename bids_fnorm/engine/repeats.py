"""Warnings that differ only in whom they name, counted so that a terminal need not show them all."""

import logging
import re
from collections import Counter
from collections.abc import Iterator

SHOWN = 3  # of each kind

_SENTENCE_WORDS = 5
_NAMES_AND_NUMBERS = re.compile(r"sub-|[\d/_]")


def kind_of(record: logging.LogRecord) -> str:
    """What a message has in common with its repeats.

    That is its format, if the format is a sentence. One such as "%s" may carry any news, so then it is the text
    less its labels, paths and numbers.
    """
    words = [word for word in str(record.msg).split() if "%" not in word]
    if not record.args or len(words) < _SENTENCE_WORDS:
        words = [word for word in record.getMessage().split() if not _NAMES_AND_NUMBERS.search(word)]
    return " ".join(words)


class Repeats(logging.Filter):
    """Passes every record, and gives each warning its ``occurrence`` within its kind, from 1."""

    def __init__(self) -> None:
        super().__init__()
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING and not hasattr(record, "occurrence"):
            kind = getattr(record, "kind", None) or kind_of(record)  # a worker's comes with its kind
            self._counts[kind] += 1
            self._first.setdefault(kind, record.getMessage())
            record.occurrence = self._counts[kind]
        return True

    def frequent(self) -> Iterator[tuple[int, str]]:
        """The number, and the first, of the warnings of each kind that had more than are ``SHOWN``."""
        return ((count, self._first[kind]) for kind, count in self._counts.items() if count > SHOWN)
