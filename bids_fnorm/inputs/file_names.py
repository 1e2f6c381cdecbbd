"""What the name of a file in a dataset says of it."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

DERIVED = ("space", "cohort", "res", "desc")

MISNAMED = "its name is not BIDS, lacks a task, or disagrees with its folder"

_NAME = re.compile(r"((?:[a-z]+-[A-Za-z0-9+]+_)*)([A-Za-z0-9]+)(\.[A-Za-z0-9.]+)")
_INDICES = ("run", "echo")


@dataclass(frozen=True, eq=False)
class Named:
    """A file with a BIDS name, in the dataset at ``root``. Labels are kept as spelt."""

    root: Path
    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def acquisition(self) -> dict[str, str]:
        """The entities that say which scan it is, without those that preprocessing added."""
        return {key: label for key, label in self.entities.items() if key not in DERIVED}

    @property
    def scan(self) -> dict[str, str]:
        """The ``acquisition``, without what tells one scan's echoes and parts apart."""
        return {key: label for key, label in self.acquisition.items() if key not in ("echo", "part")}

    @property
    def is_denoised(self) -> bool:
        """Whether it has a description that XCP-D gives its runs."""
        return self.entities.get("desc", "").startswith(("denoised", "interpolated", "residual"))

    @property
    def is_in_place(self) -> bool:
        """Whether its folders are those of its subject and session, and a run names its task."""
        folders = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        has_task = self.suffix != "bold" or "task" in self.entities
        return has_task and folders == list(self.path.relative_to(self.root).parts[:-2])

    @property
    def is_magnitude(self) -> bool:
        """Whether it is not the phase, real or imaginary part of a scan."""
        return self.entities.get("part", "mag") == "mag"

    @property
    def space(self) -> str | None:
        """The space, with any cohort written as ``X+2``."""
        space, cohort = self.entities.get("space"), self.entities.get("cohort")
        return f"{space}+{cohort}" if space and cohort else space


def parse_name(root: Path, path: Path) -> Named | None:
    """Split a file's name, or return ``None`` if it is not a BIDS name."""
    match = _NAME.fullmatch(path.name)
    if match is None:
        return None
    entities = dict(pair.split("-") for pair in match[1].split("_")[:-1])
    return Named(root, path, entities, match[2], match[3])


def scan_key(entities: dict[str, str], ignoring: Collection[str] = ()) -> frozenset[tuple[str, str]]:
    """Entities in a form in which ``run-01`` equals ``run-1``."""
    return frozenset(
        (key, label.lstrip("0") if key in _INDICES else label)
        for key, label in entities.items()
        if key not in ignoring
    )
