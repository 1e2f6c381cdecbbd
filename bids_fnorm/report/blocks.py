"""What a report is made of. All text is plain text: the page template escapes it."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.figure
import pandas as pd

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
    """Running text; a ``warning`` stands out."""

    text: str
    warning: bool = False


@dataclass
class Figure:
    """A figure, a ``caption`` that says how to read it, and the ``files`` behind it."""

    figure: matplotlib.figure.Figure
    caption: str
    files: Sequence[Path] = ()

    def data_uri(self) -> str:
        """The picture, to embed in a page."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="webp", dpi=100, pil_kwargs={"quality": 88, "method": 2})
        return webp_uri(buffer)


@dataclass
class Table:
    """A sortable table. ``links`` gives a page for any value of its first column."""

    frame: pd.DataFrame
    caption: str
    files: Sequence[Path] = ()
    links: dict[str, str] = field(default_factory=dict)


@dataclass
class Viewer:
    """Interactive slices. Each arm's ``mosaics`` is a column of them, named by ``labels``, on one ``scale``."""

    mosaics: dict[str, str]
    scale: str
    labels: Sequence[str]
    start: int
    caption: str
    files: Sequence[Path] = ()


@dataclass
class Section:
    """A titled run of blocks and further sections; a ``collapsed`` one opens on a click."""

    title: str
    blocks: Sequence["Block"]
    collapsed: bool = False


Block = Paragraph | Figure | Table | Viewer | Section


def webp_uri(buffer: io.BytesIO) -> str:
    """A WebP picture, as a page embeds it."""
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()


def new_figure(width: float = 9.0, height: float = 3.0) -> matplotlib.figure.Figure:
    """An empty figure, in inches, that needs no display and no closing. The page fits 10 inches."""
    return matplotlib.figure.Figure(figsize=(width, height), layout="constrained")
