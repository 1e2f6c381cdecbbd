"""The record of finished work: what each step was made from, and which files it wrote.

A record is written after its step's files, so work that was cut short has none and is done again.
"""

import hashlib
import logging
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_fnorm import __version__
from bids_fnorm.engine.locks import how_to_move, locked
from bids_fnorm.engine.machine import local_locks
from bids_fnorm.engine.steps import Step, differences
from bids_fnorm.errors import MissingInputError, UsageError
from bids_fnorm.formats.files import read_text, read_versioned, write_json, write_text

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
EXPIRED = "expired"


@dataclass(frozen=True)
class Records:
    """The records of the output folder ``out``, whose working files are under ``work_dir`` if one is given.

    ``revisions`` has the present revision of each kind of step: its whole name, or the part before a dash.
    """

    out: Path
    work_dir: Path | None = None
    revisions: Mapping[str, int] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        """Where the records are kept."""
        return self.out / "logs" / "records"

    @cached_property
    def work(self) -> Path:
        """The folder of working files. Outputs that are given the same ``work_dir`` must not share any."""
        if self.work_dir is None:
            return self.out / ".work"
        mark = f"{read_text(self._identity)} {self.out}"  # in containers, different outputs have one path
        return self.work_dir / hashlib.sha256(mark.encode()).hexdigest()[:12]

    @contextmanager
    def settling(self) -> Iterator[None]:
        """Hold the lock under which a call joins its settings to the folder's."""
        if option := local_locks(self._locks):
            logger.warning(
                "%s is mounted with %s, so its locks do not keep out jobs on other machines. If any will run "
                "at the same time: %s",
                self._locks,
                option,
                how_to_move(self._locks),
            )
        with self.lock("settings"):
            if not self._identity.exists():
                write_text(self._identity, secrets.token_hex(8))
            yield

    def read(self, name: str) -> dict[str, Any] | None:
        """A step's record, if it has one."""
        path = self._path(name)
        try:
            return read_versioned(path, FORMAT_VERSION)
        except MissingInputError:  # asked afterwards, since another job may discard it at any moment
            if path.exists():
                raise
            return None

    def everything(self) -> dict[str, dict[str, Any]]:
        """Every record, by its step's name."""
        found = {path.stem: self.read(path.stem) for path in sorted(self.folder.glob("[!.]*.json"))}
        return {name: record for name, record in found.items() if record}

    def has_any(self, kind: str) -> bool:
        """Whether some step named ``kind``-something is finished."""
        return any(self.folder.glob(f"{kind}-*.json"))

    def kind(self, name: str) -> str:
        """The kind of the step called ``name``."""
        return name if name in self.revisions else name.partition("-")[0]

    def result(self, step: Step) -> dict[str, Any]:
        """What a finished step reported."""
        return read_versioned(self._path(step.name), FORMAT_VERSION)["result"]

    def is_done(self, step: Step) -> bool:
        """Whether the step is finished, from the same things, and all its files are still there."""
        record = self.read(step.name)
        if record is None or record["id"] != step.id:
            return False
        try:
            return all(path.stat().st_size for path in self._files(record))
        except FileNotFoundError:
            return False

    def begin(self, step: Step) -> None:
        """Clear the way for ``step``, under its lock."""
        record = self.read(step.name)
        if record and (changes := differences(record, step)):  # another job finished it since this one began
            raise UsageError(
                f"Another job has made {step.name} differently ({changes[0]}). Run this one again."
            )
        self.discard(step.name)

    def journal(self, step: Step) -> Callable[[Path], None]:
        """A function that notes a file before ``step`` writes it, so that ``discard`` finds it after a kill."""
        path = self._path(step.name).with_suffix(".begun")

        def note(file: Path) -> None:
            with path.open("a", encoding="utf-8") as lines:
                lines.write(f"{file.relative_to(self.out).as_posix()}\n")

        return note

    def journalled(self, name: str) -> list[Path]:
        """The files that an unfinished step has noted."""
        path = self._path(name).with_suffix(".begun")
        return _within(self.out, path.read_text("utf-8", "replace").splitlines() if path.exists() else [])

    def finish(self, step: Step, files: Iterable[Path], result: Mapping[str, Any] | None = None) -> None:
        """Record that ``step`` has written ``files``."""
        places: dict[str, list[str]] = {"work": [], "out": []}
        for path in dict.fromkeys(files):
            place = "work" if path.is_relative_to(self.work) else "out"
            places[place].append(path.relative_to(getattr(self, place)).as_posix())
        content = {key: getattr(step, key) for key in ("id", "settings", "inputs", "extras", "needs")}
        content |= {
            "revision": self.revisions.get(self.kind(step.name), 1),
            "files": places,
            "result": result or {},
        }
        write_json(self._path(step.name), {"FormatVersion": FORMAT_VERSION, "version": __version__} | content)
        self._path(step.name).with_suffix(".begun").unlink(missing_ok=True)

    def expire(self, name: str) -> None:
        """Mark a finished step as one to do again. Its files stay until then."""
        if record := self.read(name):
            write_json(self._path(name), record | {"id": EXPIRED})

    def discard(self, name: str) -> None:
        """Remove a step's files, then its record."""
        record, path = self.read(name), self._path(name)
        for file in (
            *(self._files(record) if record else self.journalled(name)),
            path,
            path.with_suffix(".begun"),
        ):
            file.unlink(missing_ok=True)

    def lock(self, name: str, wait: bool = True) -> AbstractContextManager[None]:
        """Keep other jobs out. The system frees the lock if its holder dies."""
        return locked(self._locks / f"{name}.lock", wait)

    @property
    def _locks(self) -> Path:
        return self.out / "logs" / "locks"

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    @property
    def _identity(self) -> Path:
        return self.folder / "identity.txt"

    def _files(self, record: Mapping[str, Any]) -> list[Path]:
        return _within(self.out, record["files"]["out"]) + _within(self.work, record["files"]["work"])


def _within(folder: Path, listed: Iterable[str]) -> list[Path]:
    """A record is only data, and cannot point outside its folders."""
    paths = [Path(name) for name in listed]
    return [
        folder / path for path in paths if path.parts and not path.is_absolute() and ".." not in path.parts
    ]
