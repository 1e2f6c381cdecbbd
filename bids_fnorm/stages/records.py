"""The record of finished work: what each step was made from, and which files it wrote.

A record is written after its step's files, so work that was cut short has none and is done again.
"""

import hashlib
import json
import logging
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bids_fnorm.dataset import names
from bids_fnorm.dataset.files import PARTIAL_PREFIX, read_json, read_text, write_json, write_text
from bids_fnorm.errors import DataError, OutputError, UsageError
from bids_fnorm.settings import Settings, option

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Busy(Exception):
    """Another job holds the lock."""


@dataclass(frozen=True)
class Step:
    """A unit of work, and all that its result depends on.

    A change in ``settings`` or ``inputs`` conflicts with finished work. Entries may be added to ``extras``
    or dropped, but not changed. ``needs`` holds the ``id`` of each step that this one builds on.
    """

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, str] = field(default_factory=dict)
    extras: Mapping[str, Any] = field(default_factory=dict)
    needs: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def id(self) -> str:
        """A digest of all the rest."""
        parts = [self.name, self.settings, self.inputs, self.extras, self.needs]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def plain(settings: Settings, *fields: str) -> dict[str, Any]:
    """These ``fields`` of the settings, as JSON holds them."""
    return json.loads(json.dumps({name: getattr(settings, name) for name in fields}, default=str))


def needing(*steps: Step) -> dict[str, str]:
    """The ``needs`` of a step that builds on ``steps``."""
    return {step.name: step.id for step in steps}


def read_versioned(path: Path) -> dict[str, Any]:
    """A JSON file of the output folder's own bookkeeping."""
    content = read_json(path)
    if content.get("FormatVersion") != FORMAT_VERSION:
        raise DataError(
            f"{path} has the format version {content.get('FormatVersion')!r}, and this bids-fnorm reads "
            f"{FORMAT_VERSION}. Upgrade bids-fnorm, or choose another output folder."
        )
    return content


@dataclass(frozen=True)
class Records:
    """The records of the output folder ``out``, whose working files are under ``work_dir`` if one is given."""

    out: Path
    work_dir: Path | None

    @cached_property
    def work(self) -> Path:
        """The folder of working files. Outputs that are given the same ``work_dir`` must not share any."""
        if self.work_dir is None:
            return self.out / ".work"
        path = names.records(self.out) / "identity.txt"  # in containers, different outputs have one path
        with self.lock("identity"):
            if not path.exists():
                write_text(path, secrets.token_hex(8))
        return self.work_dir / hashlib.sha256(f"{read_text(path)} {self.out}".encode()).hexdigest()[:12]

    def read(self, name: str) -> dict[str, Any] | None:
        """A step's record, if it has one."""
        path = self._path(name)
        return read_versioned(path) if path.exists() else None

    def everything(self) -> dict[str, dict[str, Any]]:
        """Every record, by its step's name."""
        found = {
            path.stem: self.read(path.stem) for path in sorted(names.records(self.out).glob("[!.]*.json"))
        }
        return {name: record for name, record in found.items() if record}

    def has_any(self, kind: str) -> bool:
        """Whether some subject has finished a step of this ``kind``."""
        return any(names.records(self.out).glob(f"{kind}-*.json"))

    def result(self, step: Step) -> dict[str, Any]:
        """What a finished step reported."""
        return read_versioned(self._path(step.name))["result"]

    def is_done(self, step: Step) -> bool:
        """Whether the step is finished, from the same things, and all its files are still there."""
        record = self.read(step.name)
        if record is None or record["id"] != step.id:
            return False
        return all(path.is_file() and path.stat().st_size for path in self._files(record))

    def begin(self, step: Step) -> None:
        """Clear the way for ``step``, under its lock."""
        record = self.read(step.name)
        if record and (changes := differences(record, step)):  # another job finished it since this one began
            raise UsageError(
                f"Another job has made {step.name} differently ({changes[0]}). Run this one again."
            )
        self.discard(step.name)

    def finish(self, step: Step, files: Iterable[Path], result: Mapping[str, Any] | None = None) -> None:
        """Record that ``step`` has written ``files``."""
        places: dict[str, list[str]] = {"work": [], "out": []}
        for path in dict.fromkeys(files):
            place = "work" if path.is_relative_to(self.work) else "out"
            places[place].append(path.relative_to(getattr(self, place)).as_posix())
        content = {key: getattr(step, key) for key in ("id", "settings", "inputs", "extras", "needs")}
        content |= {"files": places, "result": result or {}}
        write_json(self._path(step.name), {"FormatVersion": FORMAT_VERSION} | content)

    def discard(self, name: str) -> None:
        """Remove a step's files, then its record."""
        if record := self.read(name):
            for path in (*self._files(record), self._path(name)):
                path.unlink(missing_ok=True)

    @contextmanager
    def lock(self, name: str, wait: bool = True) -> Iterator[None]:
        """Keep other jobs out. The system frees the lock if its holder dies."""
        path = self.out / "logs" / "locks" / f"{name}.lock"
        lock = FileLock(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                if not wait:
                    raise Busy from None
                logger.info("Waiting for another job to finish %s.", name)
                lock.acquire()
        except (OSError, NotImplementedError) as error:
            raise OutputError(
                f"Cannot lock {path}: {error}. Choose an output folder with free space, that you can write "
                "to, on a file system with locks."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def _path(self, name: str) -> Path:
        return names.records(self.out) / f"{name}.json"

    def _files(self, record: Mapping[str, Any]) -> list[Path]:
        """A record's files. It is only data, and cannot point outside its folders."""
        listed = [
            (root, Path(name))
            for root, place in ((self.out, "out"), (self.work, "work"))
            for name in record["files"][place]
        ]
        return [root / name for root, name in listed if not name.is_absolute() and ".." not in name.parts]


def differences(record: Mapping[str, Any], step: Step) -> list[str]:
    """How ``step`` conflicts with its ``record``, in words."""
    found = changed_settings(record, step.settings)
    old, new = record["inputs"], step.inputs
    for name in sorted(old.keys() | new.keys()):
        if old.get(name) != new.get(name):
            found.append(
                f"{name} {'is new' if name not in old else 'has changed' if name in new else 'is gone'}"
            )
    extras = record["extras"]
    return found + [
        f"{name} has changed"
        for name in step.extras
        if extras.get(name, step.extras[name]) != step.extras[name]
    ]


def changed_settings(record: Mapping[str, Any], settings: Mapping[str, Any]) -> list[str]:
    """Those of a ``record``'s settings that are now otherwise, in words."""
    return [
        f"{option(name)} was {_spoken(old)} and is now {_spoken(settings[name])}"
        for name, old in record["settings"].items()
        if settings.get(name, old) != old
    ]


def sweep(folder: Path) -> None:
    """Remove the unfinished files that a killed job left under ``folder``, whose lock must be held."""
    for path in folder.rglob(f"{PARTIAL_PREFIX}*"):
        with suppress(OSError):
            path.unlink()


def _spoken(value: Any) -> str:
    return (
        "the default"
        if value is None
        else " ".join(map(str, value))
        if isinstance(value, list)
        else str(value)
    )
