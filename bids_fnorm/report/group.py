"""The group's page: the answers on its first screen, the maps beneath, and the detail folded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import arm_for, read_group_summary
from bids_fnorm.report.blocks import Section
from bids_fnorm.report.page import ASSETS, Page
from bids_fnorm.report.sections import left_out, methods, networks, preprocessing, runs
from bids_fnorm.report.viewer.contents import viewer_contents
from bids_fnorm.report.wording import counted, summed

MOST_BYTES = 18_000_000  # well under 20 MB, so that it can be mailed
_VIEWER_ASSETS = ("overview.css", "viewer.css", "volumes.js", "planes.js", "viewer.js")


@dataclass(frozen=True)
class Number:
    """One of the figures under the headline: what it is of, its ``value``, and a line of ``detail``."""

    label: str
    value: str
    detail: str


@dataclass(frozen=True)
class Headline:
    """Whether it helped, in a few words (``text``) and in ``numbers``; which arm to report, and ``why``."""

    text: str
    numbers: Sequence[Number]
    advice: str
    why: str


def write_group_report(
    out: Path,
    headline: Headline,
    results: Sequence[Section | None],
    works: Mapping[str, str],
) -> Path:
    """Write ``group.html`` with the ``results``, then sections made from ``out``. The methods may cite ``works``."""
    summary = read_group_summary(out)
    study = [part.build(out) for part in (networks, runs, preprocessing, left_out)]
    sections = [*results, *study, methods.build(out, works)]
    page = Page(names.report(out), [replace(one, collapsed=True) for one in sections if one])
    # The first screen repeats at most the sections' findings and warnings.
    repeated = "".join(text for one in page.sections for text in (one.finding, *one.warnings))
    shell = sum(path.stat().st_size for path in ASSETS.iterdir())
    room = MOST_BYTES - shell - len((page.body + repeated).encode(errors="replace"))
    return page.write(
        "group.html",
        [ASSETS / name for name in _VIEWER_ASSETS],
        title=f"Functional normalization of {counted(len(summary['subjects']), 'subject')}",
        tone=summary["verdict"],
        headline=headline,
        skipped=_skipped(summary),
        attention=_attention(page.sections),
        viewer=viewer_contents(page, summary, arm_for(summary["verdict"]), room),
    )


def _skipped(summary: Mapping[str, Any]) -> list[str]:
    """The titles of the analyses that the data did not allow. One that was asked for by name is a warning instead."""
    outcomes = summary["analyses"].values()
    return [one["title"] for one in outcomes if one["status"] == "skipped" and not one.get("asked_for")]


def _attention(sections: Sequence[Section]) -> list[tuple[Section, list[str]]]:
    """Each kind of warning once, with the first section that gives it."""
    source: dict[str, Section] = {}
    for section in sections:
        for text in section.warnings:
            source.setdefault(text, section)
    return [(source[texts[0]], texts) for texts in summed(source)]
