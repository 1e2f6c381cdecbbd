"""The stored template: all that is needed to normalize a new subject."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm import __version__
from bids_fnorm.decomposition.artefacts import band_columns
from bids_fnorm.decomposition.selection import COLUMNS
from bids_fnorm.errors import DataError, MissingInputError
from bids_fnorm.formats.files import read_versioned, sidecar_path, write_json
from bids_fnorm.formats.images import read_image, read_mask, write_image
from bids_fnorm.formats.itk import read_field, write_field
from bids_fnorm.formats.result_tables import read_results, write_table
from bids_fnorm.grid import Grid, voxel_centres
from bids_fnorm.outputs import names
from bids_fnorm.registration.interpolation import sample, time_last
from bids_fnorm.registration.resample import resample

FORMAT_VERSION = 2

_REQUIRED = ("Settings", "Space", "Subjects", "Fit", "Decomposition")
_TABLE = COLUMNS | {
    "usable": "Whether it passes as a network; the verdict is measured on these",
    "chosen": "Whether the warps were fitted to it",
}
_CURVE = {
    "Description": "Cross-validation of the regularization, on the fitted runs alone",
    "regularization": "The weight of the penalty; larger is stiffer",
    "length_mm": "The prior's correlation length (diffeo only)",
    "gain": "Mean rise, over no warp, in the median held-out network's correlation; n/a if a warp folded",
    "error": "Standard error of the gain over subjects",
}


@dataclass(frozen=True, eq=False)
class Template:
    """The group's ``networks`` (X, Y, Z, C) on ``grid`` within ``mask``, described by a ``table`` of C rows.

    Warps are fitted to ``target`` (X, Y, Z, channels), and ``shared_mm`` (X, Y, Z, 3), the cohort's mean
    fit, is taken off each. ``description`` has the Settings, Space, Subjects, Fit and Decomposition.
    ``curve`` is the cross-validation, if there was one.
    """

    grid: Grid
    mask: np.ndarray
    networks: np.ndarray
    table: pd.DataFrame
    target: np.ndarray
    shared_mm: np.ndarray
    description: dict[str, Any]
    curve: pd.DataFrame | None

    @property
    def chosen(self) -> np.ndarray:
        """Which components (C,) the warps are fitted to."""
        return self.table["chosen"].to_numpy(bool)

    @property
    def usable(self) -> np.ndarray:
        """Which components (C,) are networks."""
        return self.table["usable"].to_numpy(bool)

    @property
    def mixed(self) -> bool:
        """Whether its members were fitted allowing for networks that share a map; not so in format 1."""
        return "artefact" in self.table

    @property
    def artefacts(self) -> np.ndarray:
        """Which components (C,) are kept out of the others' maps; none in format 1."""
        return np.asarray(self.table.get("artefact", np.zeros(len(self.table))), bool)

    def on(self, grid: Grid) -> "Template":
        """The same template on another grid."""
        if grid.matches(self.grid):
            return self
        points = self.grid.voxels(voxel_centres(grid))
        mask = resample(self.mask, self.grid, grid, interpolation="nearest")
        return replace(
            self,
            grid=grid,
            mask=mask,
            networks=sample(self.networks, points) * mask[..., None],
            target=sample(self.target, points),
            shared_mm=sample(self.shared_mm, points, "linear"),
        )


def write_template(folder: Path, template: Template) -> list[Path]:
    """Write ``template`` and return its files. The description goes last: it marks a whole template."""
    path = {
        part: names.template_file(folder, part) for part in ("mask", "networks", "target", "shared", "table")
    }
    grid = template.grid
    columns = _TABLE | {
        name: f"Share of its time course's power around {hz:g} Hz"
        for name, hz in band_columns(template.table).items()
    }
    write_image(
        path["mask"],
        template.mask,
        grid,
        {"Description": "Where half of the subjects have data", "Type": "Brain"},
    )
    write_image(
        path["networks"], template.networks, grid, {"Description": "Group maps, in the order of networks.tsv"}
    )
    write_image(path["target"], template.target, grid, {"Description": "What each subject is aligned with"})
    write_field(
        path["shared"], template.shared_mm, grid, {"Description": "The mean fit, taken off each subject's"}
    )
    write_table(
        path["table"], template.table, {name: {"Description": text} for name, text in columns.items()}
    )
    if template.curve is not None:
        path["curve"] = names.template_file(folder, "curve")
        write_table(path["curve"], template.curve, _CURVE)
    description = names.template_file(folder, "description")
    write_json(
        description, {"FormatVersion": FORMAT_VERSION, "GeneratedBy": __version__} | template.description
    )
    return [*path.values(), *map(sidecar_path, path.values()), description]


def locate_template(given: Path) -> Path:
    """The template's own folder, given that or the output folder that holds it."""
    for folder in (given, given / names.TEMPLATE):
        if names.template_file(folder, "description").exists():
            return folder
    raise MissingInputError(
        f"{given} holds no finished template (no template.json). Give --template the {names.TEMPLATE} "
        "folder of an earlier output."
    )


def read_description(folder: Path) -> dict[str, Any]:
    """A template's description alone."""
    path = names.template_file(folder, "description")
    description = read_versioned(path, FORMAT_VERSION)
    if missing := [key for key in _REQUIRED if key not in description]:
        raise DataError(f"{path} lacks {', '.join(missing)}. Copy the template again.")
    return description


def read_template(folder: Path) -> Template:
    """Read a template, and refuse one whose parts do not fit together."""
    description = read_description(folder)
    mask, grid = read_mask(names.template_file(folder, "mask"))
    networks, networks_grid = read_image(names.template_file(folder, "networks"))
    target, target_grid = read_image(names.template_file(folder, "target"))
    shared_mm, shared_grid = read_field(names.template_file(folder, "shared"))
    table = read_results(names.template_file(folder, "table"))
    networks, target = (time_last(v.reshape(*v.shape[:3], -1)) for v in (networks, target))
    whole = (
        all(grid.matches(other) for other in (networks_grid, target_grid, shared_grid))
        and all(np.isfinite(values).all() for values in (networks, target))
        and all(name in table and table[name].dtype == bool for name in ("chosen", "usable"))
        and len(table) == networks.shape[3]
        and target.shape[3] == (table["chosen"].sum() if description["Settings"]["method"] == "diffeo" else 1)
    )
    if not whole:
        raise DataError(
            f"The images and networks.tsv in {folder} do not fit together. Copy the template again."
        )
    curve = names.template_file(folder, "curve")
    return Template(
        grid,
        mask,
        networks,
        table,
        target,
        shared_mm,
        description,
        read_results(curve) if curve.exists() else None,
    )
