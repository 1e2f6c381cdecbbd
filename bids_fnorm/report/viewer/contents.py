"""The viewer's data: as many of the sections' maps as the page has room for."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_fnorm.formats.headers import read_header
from bids_fnorm.formats.images import read_image
from bids_fnorm.grid import Grid
from bids_fnorm.outputs import names
from bids_fnorm.report.maps import PALETTES, Layer, Map
from bids_fnorm.report.page import Page
from bids_fnorm.report.viewer.backdrop import GREYS, anatomy_of, atlas_of
from bids_fnorm.report.viewer.packing import LARGEST, extent_mm, packed

Reader = Callable[[Path], tuple[np.ndarray, Grid]]

_MARGIN_MM = 4
_TRIMMED_BYTES = 80_000  # the room kept back for each map to come
_MOST_RESERVED = 0.5  # the greatest share of the room that is kept back
_TRIMMED = "To keep this file small, it has only the voxels of this map that {}."
_BYTES_TO_NAME = 400  # a map that is left out still takes this much, for its title and its files


@dataclass(frozen=True)
class Contents:
    """The ``data`` for the script, and the ``tables`` beside the maps by name.

    ``shown`` and ``left_out`` have the maps by the title of their section. ``beneath`` describes the anatomy.
    """

    data: dict[str, Any]
    tables: dict[str, Markup]
    shown: dict[str, list[Map]]
    left_out: dict[str, list[Map]]
    beneath: str


def viewer_contents(page: Page, summary: Mapping[str, Any], arm: str, room: int) -> Contents | None:
    """The maps of ``page`` that fit in ``room`` bytes, by rank. Each opens on the peak of the ``arm`` to report."""
    offered = {section.title: section.maps for section in page.sections}
    ranked = sorted((one for maps in offered.values() for one in maps), key=lambda one: one.rank)
    if not ranked:
        return None
    data, beneath = _backdrop(page.path.parent, summary)
    data |= {"palettes": PALETTES, "greys": GREYS, "reported": arm, "first": ranked[0].key, "maps": {}}
    room -= len(json.dumps(data)) + _BYTES_TO_NAME * len(ranked)
    read, tables = lru_cache(maxsize=2)(read_image), dict[str, Markup]()  # components share their arm's file
    reserve = _MOST_RESERVED * room
    for done, one in enumerate(ranked):
        # Rather than leave the later maps out, keep only the voxels that they would colour.
        entry = _entry(
            one, arm, read, trimmed=done > 0 and room < min(reserve, _TRIMMED_BYTES * (len(ranked) - done))
        )
        own = {f"{one.key}-{n}": page.table(layer.table) for n, layer in enumerate(one.layers) if layer.table}
        room -= len(json.dumps(entry)) + sum(len(table.encode(errors="replace")) for table in own.values())
        if room < 0 and data["maps"]:
            break
        data["maps"][one.key] = entry
        tables |= own
    shown, left_out = (
        {
            title: some
            for title, maps in offered.items()
            if (some := [one for one in maps if (one.key in data["maps"]) == fits])
        }
        for fits in (True, False)
    )
    return Contents(data, tables, shown, left_out, beneath)


def _backdrop(out: Path, summary: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """The anatomy and the regions, and a sentence on them."""
    anatomy = anatomy_of(out, summary)
    grid = read_header(names.group_file(out, "mask", "nii.gz", desc="analysis")).grid
    atlas = atlas_of(summary, grid)
    data = {
        "anatomy": packed(anatomy.greys, anatomy.grid, smooth=True),
        "extent": _with_margin(extent_mm(anatomy.greys > GREYS // 8, anatomy.grid)),
        "atlas": atlas and {"labels": packed(atlas.labels, grid, smooth=False), "names": atlas.names},
    }
    regions = f"Regions are those of the atlas {atlas.title}." if atlas else "No atlas names the regions."
    return data, f"Beneath is {anatomy.what}. {regions}"


def _entry(one: Map, arm: str, read: Reader, trimmed: bool) -> dict[str, Any]:
    corrections = list(one.layers[0].passes)[: 1 if trimmed else None]
    trimmed = trimmed and bool(corrections or one.threshold)
    layers = [_layer(one, layer, read, trimmed) for layer in one.layers]
    leading = next((layer for layer in layers if layer["name"] == arm), layers[0])
    entry = {
        "layers": layers,
        "trimmed": trimmed,
        "leading": layers.index(leading),
        "corrections": corrections,
        "limit": max(layer["limit"] for layer in layers),
        "signed": any(layer["signed"] for layer in layers),
        "legend": list(one.legend.items()),
        **{
            name: getattr(one, name)
            for name in ("caption", "unit", "threshold", "decimals", "palette", "empty")
        },
    }
    if trimmed:
        kept = f"have {corrections[0]}" if corrections else f"reach {one.threshold:g}"
        entry["caption"] = f"{one.caption} {_TRIMMED.format(kept)}"
        entry["empty"] = (
            "not significant, or not analysed" if corrections else f"under {one.threshold:g}, or not analysed"
        )
    return entry


def _layer(one: Map, layer: Layer, read: Reader, trimmed: bool) -> dict[str, Any]:
    """Its ``levels`` count steps of the last decimal. Bit 0 of its ``flags`` is data; the others, what passes."""
    image, grid = read(layer.path)
    values = image.reshape(*grid.shape, -1, order="F")[..., layer.volume]
    values = layer.convert(values) if layer.convert else values
    scaled = values * np.float64(10**one.decimals)
    has_data = (values != 0) & (np.abs(scaled) <= LARGEST)
    flags = has_data.astype(np.uint8)
    for bit, (path, level) in enumerate(list(layer.passes.values())[: 1 if trimmed else None], 1):
        p = read_image(path)[0].reshape(*grid.shape, -1, order="F")[..., layer.volume]
        flags |= (has_data & (p <= np.float32(level))).astype(np.uint8) << bit
    extent = extent_mm(has_data, grid)
    if trimmed:
        has_data = flags > 1 if layer.passes else has_data & (np.abs(values) >= one.threshold)
        flags *= has_data
    levels = np.rint(scaled, where=has_data, out=np.zeros(grid.shape, order="F")).astype(np.int32)
    passing = flags & 2 if (flags & 2).any() else has_data
    return {
        "name": layer.name,
        "levels": packed(levels, grid, smooth=not (one.legend or trimmed)),
        "flags": packed(flags, grid, smooth=False),
        "extent": _with_margin(extent),
        "step": round(float(grid.voxel_mm.min()), 3),
        "peak": _peak(one, np.where(passing, np.abs(values), 0), grid),
        "limit": float(np.abs(levels).max() / 10**one.decimals),
        "signed": bool(levels.min() < 0),
    }


def _peak(one: Map, sizes: np.ndarray, grid: Grid) -> list[float]:
    """RAS mm of the largest of ``sizes`` (X, Y, Z); of labels, the voxel nearest to their middle."""
    if not sizes.any():
        return grid.world(np.array(grid.shape) // 2).round(1).tolist()
    voxels = np.argwhere(sizes > 0 if one.legend or one.palette == "grey" else sizes == sizes.max())
    nearest = np.square(voxels - np.median(voxels, axis=0)).sum(axis=1).argmin()
    return grid.world(voxels[nearest]).round(1).tolist()


def _with_margin(extent: np.ndarray) -> list[list[float]]:
    return [np.floor(extent[0] - _MARGIN_MM).tolist(), np.ceil(extent[1] + _MARGIN_MM).tolist()]
