"""Quick marks of a file's content, which survive copying and moving."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from bids_fnorm.dataset.files import has_content, reading, sidecar_path
from bids_fnorm.dataset.study import Run

_HASHED_WHOLE_BYTES = 2**24


def fingerprint(path: Path) -> str:
    """A text that changes when the content does.

    A gzip file ends in its content's checksum, so it need not be read. A large uncompressed file has
    none, and is known by its size and the time it was last written.
    """
    with reading(path) as size, path.open("rb") as file:
        if file.read(2) == b"\x1f\x8b" and size > 18:
            file.seek(-8, os.SEEK_END)
            return f"{size}:{file.read(8).hex()}"
        if size > _HASHED_WHOLE_BYTES:
            return f"{size}:{int(path.stat().st_mtime)}"
        file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def of_runs(runs: Iterable[Run], events: bool = False) -> dict[str, str]:
    """The marks of the runs' files and timing, by name."""
    marks: dict[str, str] = {}
    for run in runs:
        files = (run.bold, run.mask, run.confounds)
        marks |= {path.name: fingerprint(path) for path in files if path}
        described = run.confounds and sidecar_path(run.confounds)  # it says which CompCor columns to take
        if described and has_content(described):
            marks[described.name] = fingerprint(described)
        marks[f"the timing of {run.name}"] = f"{run.tr:g} {run.start_time:g}"
        if events and run.events:
            marks[f"{run.events.name} (the events of {run.name})"] = fingerprint(run.events)
    return marks


def of_named_files(texts: Iterable[str]) -> dict[str, str]:
    """The marks of those ``texts`` that are paths of files."""
    return {text: fingerprint(Path(text)) for text in texts if os.path.isfile(text)}  # noqa: PTH113
