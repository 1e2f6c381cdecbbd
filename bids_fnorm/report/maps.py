"""What a section tells the viewer: which images belong together, and how to show them. Nothing is read here."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

import numpy as np

from bids_fnorm.report.blocks import Table

# Colours from the weakest value to the strongest, for a dark ground.
PALETTES = {
    "warm": ("#b3200e", "#f0541c", "#fca636", "#fff59e"),
    "cool": ("#1c45c4", "#1f86ee", "#4fd0f7", "#d6fbff"),
    "amount": ("#46327e", "#277f8e", "#4ac16d", "#fde725"),
    "grey": ("#000000", "#ffffff"),
}


class Rank(IntEnum):
    """Which maps a page keeps when it has no room for all: the lowest. It opens on the first of those."""

    HYPOTHESIS = 0  # a test beyond everyone's mean, in which something passes
    RESULT = 1
    CHECK = 2
    DETAIL = 3
    SPARE = 4


@dataclass(frozen=True, eq=False)
class Layer:
    """One row of the viewer, called ``name``: a ``volume`` of the image at ``path``, where 0 is no data.

    ``passes`` has, for the name of each correction, an image of p values like this one and the level at which
    they pass. ``convert`` turns the volume (X, Y, Z) into what is shown. A ``table`` stands beside the map.
    """

    name: str
    path: Path
    volume: int = 0
    passes: Mapping[str, tuple[Path, float]] = field(default_factory=dict)
    convert: Callable[[np.ndarray], np.ndarray] | None = None
    table: Table | None = None


@dataclass(frozen=True, eq=False)
class Map:
    """``layers`` that share a crosshair and a scale, in a ``unit`` that is stored and shown to ``decimals``.

    It opens at ``threshold`` unless a correction applies. Without a ``palette`` it is warm above 0 and cool
    below. With a ``legend`` (text to colour) it holds labels: 1 is the first entry. ``empty`` says what 0 means.
    """

    title: str
    layers: Sequence[Layer]
    caption: str
    unit: str = ""
    threshold: float = 0.0
    decimals: int = 1
    palette: str | None = None
    legend: Mapping[str, str] = field(default_factory=dict)
    empty: str = "not analysed"
    rank: Rank = Rank.DETAIL

    @property
    def key(self) -> str:
        """Its name within a page."""
        first = self.layers[0]
        told = (self.title, first.path.parent.name, first.path.name, first.volume)
        return hashlib.sha256(ascii(told).encode()).hexdigest()[:10]


@dataclass(frozen=True)
class Place:
    """A point in RAS mm, or else the peak, of a ``map``, or else of the one that is being shown."""

    map: Map | None = None
    point_mm: tuple[float, float, float] | None = None
