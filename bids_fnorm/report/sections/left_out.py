"""Who and what was left out, and why."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bids_fnorm.errors import listing
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary
from bids_fnorm.report.blocks import Block, Paragraph, Section, Table
from bids_fnorm.report.wording import counted

_MOST_CAUSES = 2  # that are told one by one


def build(out: Path) -> Section:
    """The subjects, then the analyses."""
    summary = read_group_summary(out)
    blocks: list[Block] = [Paragraph(text, warning=True) for text in _warnings(summary)]
    if entries := summary["left_out"]:
        rows = [(f"sub-{entry['subject']}", entry["what"], entry["why"]) for entry in entries]
        pages = {name: f"{name}.html" for name, *_ in rows if (out / f"{name}.html").exists()}
        table = pd.DataFrame(rows, columns=["Subject", "Left out of", "Why"])
        blocks.append(Table(table, "Everyone else is in every analysis.", [names.summary(out)], pages))
    else:
        blocks.append(Paragraph("No subject or run was left out."))
    omitted = [one for one in summary["analyses"].values() if one["status"] != "done"]
    if omitted:
        table = pd.DataFrame(
            [(one["title"], one["status"], one.get("reason", "")) for one in omitted],
            columns=["Analysis", "Status", "Why"],
        )
        blocks.append(Table(table, "The analyses that did not run."))
    return Section("Left out", blocks, about="Subjects, runs and analyses, with the reasons")


def _warnings(summary: Mapping[str, Any]) -> Iterator[str]:
    """An analysis that the data never allowed is no warning, unless it was asked for by name."""
    for one in summary["analyses"].values():
        if one["status"] == "failed":
            yield f"{one['title']} failed: {one['reason']}"
        elif one.get("asked_for"):
            yield f"{one['title']} was asked for, but could not run. {one['reason']}"
    for task, why in summary.get("unmodelled_tasks", {}).items():
        yield f"The task {task} is warped and judged, but has no model: {why}."
    by_cause: dict[tuple[str, str], list[str]] = {}
    for entry in summary["left_out"]:
        by_cause.setdefault((entry["what"], entry["why"]), []).append(f"sub-{entry['subject']}")
    if len(by_cause) > _MOST_CAUSES:
        who = dict.fromkeys(name for own in by_cause.values() for name in own)
        yield (
            f"Some or all of the data of {counted(len(who), 'subject')} are left out: "
            f"{listing(who, 6)}. The table has all {len(summary['left_out'])} cases, with their reasons."
        )
        return
    for (what, why), subjects in by_cause.items():
        yield f"Left out of {what}: {listing(subjects, 6)} ({why})."
