"""Labels for file names, made from users' text."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

_LABEL_LENGTH = 48


def file_labels(names: Collection[str]) -> dict[str, str]:
    """A label of letters and digits for each name, distinct even on a file system that ignores case."""
    labels = {}
    for name in names:
        words = re.findall("[A-Za-z0-9]+", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name)))
        labels[name] = "".join(words[:1] + [word[0].upper() + word[1:] for word in words[1:]])[:_LABEL_LENGTH]
    uses = Counter(label.lower() for label in labels.values())
    plain = Counter(label.lower() for name, label in labels.items() if label == name)
    for name, label in labels.items():
        # The mark depends on the name alone, so one name never inherits another's files.
        if not label or (plain if label == name else uses)[label.lower()] > 1:
            labels[name] = f"{label}X{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
    return labels


def level_labels(names: Sequence[str]) -> dict[str, str]:
    """A label for each of some groups or sessions: its letters and digits, unless those are not distinct."""
    labels = [re.sub("[^A-Za-z0-9]", "", name)[:40] for name in names]
    if not all(labels) or len({label.lower() for label in labels}) < len(labels):
        labels = ["first", "second", *(f"level{number + 1}" for number in range(2, len(names)))]
    return dict(zip(names, labels, strict=False))


def pair_label(names: Sequence[str]) -> str:
    """The label of the first of two groups or sessions minus the second, where there are no others."""
    return difference_label(*level_labels(names).values())


def difference_label(first: str, second: str) -> str:
    """The label of one label minus another."""
    return f"{first}Minus{second[0].upper()}{second[1:]}"
