"""Blocks made into one self-contained HTML page."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from bids_fnorm import __version__
from bids_fnorm.formats.files import write_text
from bids_fnorm.report.blocks import Block, Paragraph, Section, Table, Widget
from bids_fnorm.report.cells import MOST_ROWS, columns_of
from bids_fnorm.report.wording import summed

ASSETS = Path(__file__).with_name("assets")


@dataclass
class Warnings:
    """Warnings that follow each other, those of one kind together."""

    kinds: list[list[str]]


class Page:
    """The page at ``path``, with its ``sections`` already in HTML, so that their size is known."""

    def __init__(self, path: Path, sections: Sequence[Section | None]) -> None:
        self.path, self.sections = path, [section for section in sections if section]
        self._macros = _macros(path.parent)
        self.body = Markup("").join(map(self._macros.part, self.sections))

    def table(self, table: Table) -> Markup:
        """A table that stands outside the sections."""
        return self._macros.table(table)

    def write(self, template: str, assets: Sequence[Path] = (), **context: Any) -> Path:
        """Fill ``template`` with the sections and ``context``, and inline the ``assets`` and the widgets'."""
        blocks = [block for section in self.sections for block in section.walk()]
        needed = [path for block in blocks if isinstance(block, Widget) for path in block.assets]
        files = dict.fromkeys([ASSETS / "page.css", ASSETS / "page.js", *assets, *needed])
        styles, scripts = (
            Markup("\n".join(file.read_text(encoding="utf-8") for file in files if file.suffix == suffix))
            for suffix in (".css", ".js")
        )
        context |= {"styles": styles, "scripts": scripts, "sections": self.sections, "body": self.body}
        write_text(self.path, _environment().get_template(template).render(context, macros=self._macros))
        return self.path


def write_page(path: Path, title: str, lead: str, tone: str, sections: Sequence[Section | None]) -> Path:
    """Write a page that opens with the sentence ``lead``, coloured by its ``tone``: one of the verdicts."""
    return Page(path, sections).write("page.html", title=title, lead=lead, tone=tone)


def _gathered(blocks: Sequence[Block]) -> Iterator[Any]:
    """``blocks``, with each run of warnings as one."""
    for are_warnings, run in groupby(blocks, lambda block: isinstance(block, Paragraph) and block.warning):
        if are_warnings:
            yield Warnings(summed(block.text for block in run if isinstance(block, Paragraph)))
        else:
            yield from run


def _macros(folder: Path) -> Any:
    return _environment().get_template("blocks.html").make_module({"folder": folder})


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"version": __version__, "most_rows": MOST_ROWS}
    environment.filters |= {
        "columns": columns_of,
        "gathered": _gathered,
        "kind": lambda block: type(block).__name__,
        "anchor": lambda section: re.sub(r"[^a-z0-9]+", "-", section.title.lower()).strip("-"),
        "label": lambda file, folder: file.relative_to(folder).as_posix().removeprefix("group/"),
        "link": lambda file, folder: quote(file.relative_to(folder).as_posix()),
    }
    return environment
