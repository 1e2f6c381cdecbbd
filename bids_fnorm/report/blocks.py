"""What a report is made of. All text is plain text: the page template escapes it."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from markupsafe import Markup

if TYPE_CHECKING:  # matplotlib is slow to import, and not every page has a figure
    import matplotlib.figure

    from bids_fnorm.report.maps import Map, Place

# From the Okabe-Ito palette, which stays distinct under colour blindness.
COLOURS = {
    "before": "#0072B2",
    "after": "#D55E00",
    "both": "#F0E442",
    "control": "#777777",
    "first": "#009E73",
    "second": "#CC79A7",
}


@dataclass
class Paragraph:
    """Running text. A ``warning`` stands out, and the group's page repeats it on its first screen."""

    text: str
    warning: bool = False


@dataclass
class Figure:
    """A figure, a ``caption`` that says how to read it, and the ``files`` behind it."""

    figure: "matplotlib.figure.Figure"
    caption: str
    files: Sequence[Path] = ()

    def data_uri(self) -> str:
        """The picture, to embed in a page."""
        for axes in self.figure.axes:
            if axes.get_label() != "<colorbar>" and not axes.images:
                axes.spines[["top", "right"]].set_visible(False)
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="webp", dpi=130, pil_kwargs={"quality": 85, "method": 1})
        return webp_uri(buffer)


@dataclass
class Table:
    """A sortable table. ``links`` gives a page for any value of its first column.

    A column has one number of ``decimals``, by default to suit its values; ``p_values`` names columns of
    probabilities. With ``places``, one for each row, a row leads to its place in the viewer.
    """

    frame: pd.DataFrame
    caption: str
    files: Sequence[Path] = ()
    links: dict[str, str] = field(default_factory=dict)
    decimals: Mapping[str, int] = field(default_factory=dict)
    p_values: Sequence[str] = ()
    places: Sequence["Place | None"] = ()


@dataclass
class Maps:
    """Buttons that open these ``maps`` in the viewer."""

    maps: Sequence["Map"]


@dataclass
class Tile:
    """A small ``picture`` (a data URI) of a ``map``, with a ``curve`` of points (x, y) from 0 to 1 beneath."""

    map: "Map"
    picture: str
    title: str
    note: str
    dimmed: bool = False
    curve: Sequence[tuple[float, float]] = ()


@dataclass
class Gallery:
    """Small pictures, each of which opens its map in the viewer."""

    tiles: Sequence[Tile]
    caption: str
    files: Sequence[Path] = ()


@dataclass
class Widget:
    """Ready ``html``, already escaped. Its ``assets``, .css and .js files, are inlined once in the page."""

    html: Markup
    caption: str = ""
    files: Sequence[Path] = ()
    assets: Sequence[Path] = ()


@dataclass
class Section:
    """A titled run of blocks and further sections; a ``collapsed`` one opens on a click.

    ``about`` says in a few words what it holds. An analysis's ``finding`` is its line on the first screen.
    """

    title: str
    blocks: Sequence["Block"]
    collapsed: bool = False
    about: str = ""
    finding: str = ""

    def walk(self) -> Iterator["Block"]:
        """Every block in it, however deep."""
        for block in self.blocks:
            yield block
            if isinstance(block, Section):
                yield from block.walk()

    @property
    def warnings(self) -> list[str]:
        """The texts of its warnings."""
        return [block.text for block in self.walk() if isinstance(block, Paragraph) and block.warning]

    @property
    def maps(self) -> list["Map"]:
        """The maps that it leads to."""
        found: list[Map] = []
        for block in self.walk():
            if isinstance(block, Maps):
                found += block.maps
            elif isinstance(block, Gallery):
                found += [tile.map for tile in block.tiles]
            elif isinstance(block, Table):
                found += [place.map for place in block.places if place and place.map]
        return list(dict.fromkeys(found))


Block = Paragraph | Figure | Table | Maps | Gallery | Widget | Section


def webp_uri(buffer: io.BytesIO) -> str:
    """A WebP picture, as a page embeds it."""
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()


def new_figure(width: float = 9.0, height: float = 3.0, **margins: float) -> "matplotlib.figure.Figure":
    """An empty figure, in inches, that needs no display and no closing. The page fits 10 inches.

    It draws twice as fast with ``margins``, those of ``subplots_adjust``, than if it must find its own.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout=None if margins else "constrained")
    if margins:
        figure.subplots_adjust(**margins)
    return figure
