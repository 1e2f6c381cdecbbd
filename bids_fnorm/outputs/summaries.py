"""The group's summary, and each analysis's own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bids_fnorm import __version__
from bids_fnorm.formats.files import read_json, read_versioned, write_json
from bids_fnorm.outputs import names

_FORMAT_VERSION = 1


def write_group_summary(out: Path, content: Mapping[str, Any]) -> Path:
    """Write ``summary.json`` in the output folder ``out``."""
    write_json(names.summary(out), {"FormatVersion": _FORMAT_VERSION, "version": __version__, **content})
    return names.summary(out)


def read_group_summary(out: Path) -> dict[str, Any]:
    """What ``write_group_summary`` wrote."""
    return read_versioned(names.summary(out), _FORMAT_VERSION)


def read_summary(out: Path, name: str) -> dict[str, Any] | None:
    """What the analysis ``name`` did and found in the output folder ``out``; None if it did not run."""
    path = names.analysis_summary(out, name)
    return read_json(path) if path.exists() else None


def arm_for(verdict: str) -> str:
    """The arm to report. It follows from the ``verdict`` alone, and never from a result."""
    return "after" if verdict == "improved" else "before"
