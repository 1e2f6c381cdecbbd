"""Where the warps differ."""

from pathlib import Path

from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import Paragraph, Section


def build(out: Path) -> Section | None:
    """The warning, if there is one."""
    notes = (read_summary(out, "warp_tests") or {}).get("notes")
    return Section("Tests of the warps", [Paragraph(note, warning=True) for note in notes]) if notes else None
