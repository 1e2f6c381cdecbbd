"""Words that several sections share, and the summing up of warnings that repeat."""

from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

from bids_fnorm.decomposition.selection import ARTEFACT, UNNAMED
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import arm_for, read_group_summary
from bids_fnorm.report.blocks import Paragraph

_ALIKE = 0.7  # the share of their words that two warnings of one kind have in common
_FEWEST_SUMMED = 3


def reported_arm(out: Path) -> str:
    """The arm to report of the output folder ``out``; before, while there is no verdict."""
    return arm_for(read_group_summary(out)["verdict"]) if names.summary(out).exists() else "before"


def share_by_arm(out: Path, counts: Mapping[str, int], total: int, noun: str) -> str:
    """As in "3 of 8 maps after the warp (2 before it)": the arm to report, then the other if there is one."""
    if not any(counts.values()):
        return f"none of {counted(total, noun)}" + ", in either arm" * (len(counts) > 1)
    arm = reported_arm(out)
    text = f"{counts[arm]} of {counted(total, noun)}"
    return "".join(
        [text, *(f" {arm} the warp ({counts[other]} {other} it)" for other in counts if other != arm)]
    )


def counted(count: int, noun: str) -> str:
    """As in "1 subject" and "2 subjects"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def joined(items: Iterable[object]) -> str:
    """As in "a, b and c"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def network_label(component: int, name: str) -> str:
    """A network's name; its number if it has none of its own."""
    return f"component #{component}" if name in (UNNAMED, ARTEFACT) else name


def cautions(summary: Mapping[str, Any]) -> list[Paragraph]:
    """The notes in an analysis's ``summary``, as warnings."""
    return [Paragraph(note, warning=True) for note in summary["notes"]]


def summed(texts: Iterable[str]) -> list[list[str]]:
    """The distinct ``texts`` in order, those of one kind in one list if there are several."""
    kinds: list[tuple[SequenceMatcher, list[str]]] = []
    for text in dict.fromkeys(texts):
        words = text.split()
        for matcher, members in kinds:
            matcher.set_seq1(words)
            if matcher.quick_ratio() >= _ALIKE and matcher.ratio() >= _ALIKE:
                members.append(text)
                break
        else:
            kinds.append((SequenceMatcher(None, [], words, autojunk=False), [text]))
    return [
        group
        for _, members in kinds
        for group in ([members] if len(members) >= _FEWEST_SUMMED else [[text] for text in members])
    ]
