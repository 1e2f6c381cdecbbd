"""The group's networks, and which of them the warps were fitted to."""

from pathlib import Path

import pandas as pd

from bids_fnorm.anatomy.known_networks import by_system
from bids_fnorm.decomposition.artefacts import band_columns
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary
from bids_fnorm.outputs.template import Template, read_template
from bids_fnorm.report.blocks import Block, Gallery, Maps, Paragraph, Section, Table, Tile
from bids_fnorm.report.maps import Layer, Map, Place, Rank
from bids_fnorm.report.viewer.backdrop import anatomy_of
from bids_fnorm.report.viewer.thumbnails import Thumbnails
from bids_fnorm.report.wording import counted, network_label

_THRESHOLD, _LIMIT = 2.0, 8.0
_MEASURES = {
    "reliability": "Reliability",
    "iq": "Stability",
    "grey": "Grey",
    "csf": "CSF",
    "edge": "Edge",
    "motion": "Motion",
    "slow": "Slow",
    "narrow": "Narrow",
    "breadth": "Breadth",
}
_HEADINGS = {
    "name": "Network",
    "component": "Component no.",
    "chosen": "Chosen",
    **_MEASURES,
    "reason": "Why",
}
_TARGETS = {
    "fnorm": "the mean map of one network",
    "mfnorm": "the chosen networks, fused",
    "sst": "the study's mean EPI",
}


def build(out: Path) -> Section | None:
    """A picture of each component, and their table."""
    folder = out / names.TEMPLATE
    if not names.template_file(folder, "description").exists():
        return None
    template = read_template(folder)
    method, networks = template.description["Settings"]["method"], names.template_file(folder, "networks")
    table = template.table.iloc[by_system(template.table["name"].tolist())]
    table = table.sort_values("usable", ascending=False, kind="stable")
    maps = [
        Map(
            f"Template: {network_label(row.component, row.name)}",
            [Layer("group", networks, row.component - 1)],
            f"Component #{row.component} of the template. z is the map over its SD, not a test.",
            "z",
            _THRESHOLD,
            rank=Rank.DETAIL if row.usable else Rank.SPARE,
        )
        for row in table.itertuples()
    ]
    origin = f"The template comes from {len(template.description['Subjects'])} subjects"
    origin += " of an earlier study." if "CopiedFrom" in template.description else "."
    blocks: list[Block] = [
        Paragraph(
            f"{origin} {template.usable.sum()} of its {counted(len(table), 'component')} passed as networks."
        ),
        _gallery(out, template, table, maps, fitted=method != "sst"),
    ]
    if method in _TARGETS:
        layers = [Layer("template", names.template_file(folder, "target"))]
        caption = f"What each subject is fitted to: {_TARGETS[method]}."
        decimals = 0 if template.target.max() > 100 else 2
        blocks.append(Maps([Map("The warps' target", layers, caption, "intensity", 0, decimals, "amount")]))
    caption = (
        "Reliability is the correlation of subjects' maps between the halves of the fitted runs, and stability is "
        "over ICA runs. Grey, CSF and edge are shares of the strong voxels; motion is a share of the time course's "
        "variance. Slow and narrow are shares of its power: slow and broad, or in one peak. "
        "Breadth is the map's spread."
    )
    measures = Table(
        table.filter(list(_HEADINGS)).rename(columns=_HEADINGS),
        caption,
        [names.template_file(folder, "table")],
        decimals=dict.fromkeys(_MEASURES.values(), 2),
        places=list(map(Place, maps)),
    )
    blocks.append(Section("Why each was chosen or not", [measures], collapsed=True))
    return Section("Networks", blocks, about="The template that everyone was aligned to")


def _gallery(out: Path, template: Template, table: pd.DataFrame, maps: list[Map], fitted: bool) -> Gallery:
    thumbnails = Thumbnails(anatomy_of(out, read_group_summary(out)), _THRESHOLD, _LIMIT)
    bands, tiles = band_columns(table), []
    highest = table[list(bands)].to_numpy(float).max(initial=0)
    for row, shown in zip(table.to_dict("records"), maps, strict=True):
        number, used = row["component"], row["chosen" if fitted else "usable"]
        tiles.append(
            Tile(
                shown,
                thumbnails.picture(template.networks[..., number - 1], template.grid),
                row["name"],
                f"#{number}" + ("" if used else ", not fitted to" if row["usable"] else f", {row['reason']}"),
                dimmed=not used,
                curve=[(hz / max(bands.values()), row[name] / highest) for name, hz in bands.items()],
            )
        )
    caption = (
        f"Each component where |z| > {_THRESHOLD:g}, at its strongest slice; a click opens it in the viewer. Names are "
        "automatic best matches: check them before you quote them."
    )
    if bands:
        caption += (
            f" Beneath is the spectrum of its time course, from 0 to {max(bands.values()):.2g} Hz. Networks are slow; "
            "pulsation is flat, or has a peak."
        )
    return Gallery(tiles, caption, [names.template_file(out / names.TEMPLATE, "networks")])
