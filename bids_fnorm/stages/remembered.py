"""The settings that an output folder remembers, and how a later call's are joined to them."""

import logging
import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.dataset import names
from bids_fnorm.dataset.files import write_json
from bids_fnorm.dataset.template import locate_template, read_description
from bids_fnorm.errors import DataError, UsageError
from bids_fnorm.grid import Grid
from bids_fnorm.settings import Settings, option, with_defaults
from bids_fnorm.stages.records import FORMAT_VERSION, plain, read_versioned

logger = logging.getLogger(__name__)

_OF_ONE_CALL = (
    "bids_dir",
    "output_dir",
    "participant_label",
    "nprocs",
    "mem_mb",
    "dask_scheduler",
    "dry_run",
    "overwrite",
)
REMEMBERED = tuple(field.name for field in fields(Settings) if field.name not in _OF_ONE_CALL)
# These mean one thing to diffeo and another to the papers' methods, so they do not pass between them.
_OF_ONE_KIND_OF_FIT = ("regularization", "dct_basis", "dct_penalty", "dct_iterations")
# Fixed once a template is built.
OF_TEMPLATE = (
    *("method", "n_components", "subject_components", "icasso_runs", "back_reconstruction", "networks"),
    *("dct_basis", "dct_penalty", "dct_iterations"),
)


@dataclass(frozen=True)
class Remembered:
    """The settings ``given`` so far, without defaults, and the analysis ``grid`` once there is one.

    ``contrasts`` has one list of ``--contrast`` values for each call that added some; an empty list
    stands for the default contrasts.
    """

    given: Settings
    contrasts: tuple[tuple[str, ...], ...]
    grid: Grid | None

    def save(self) -> None:
        """Write them, unless they are already there."""
        grid = self.grid and {"shape": list(self.grid.shape), "affine": self.grid.affine.tolist()}
        content = {
            "FormatVersion": FORMAT_VERSION,
            "given": in_use(self.given),
            "contrasts": [list(c) for c in self.contrasts],
            "grid": grid,
        }
        path = names.settings(self.given.output_dir)
        if not path.exists() or read_versioned(path) != content:
            write_json(path, content)


def recall(call: Settings) -> Remembered:
    """The ``call``'s settings, with the folder's for those that it does not give."""
    path, records = names.settings(call.output_dir), names.records(call.output_dir)
    stored: dict[str, Any] = (
        read_versioned(path) if path.exists() else {"given": {}, "contrasts": [], "grid": None}
    )
    call = _with_absolute_files(call)
    try:
        earlier = Settings(bids_dir=call.bids_dir, output_dir=call.output_dir, **stored["given"])
        grid = stored["grid"] and Grid(
            tuple(stored["grid"]["shape"]), np.array(stored["grid"]["affine"], float)
        )
        contrasts = [tuple(texts) for texts in stored["contrasts"]]
    except (KeyError, TypeError, UsageError) as error:
        raise DataError(
            f"{path} is damaged ({error}). Restore it, or choose another output folder."
        ) from error

    values = {name: getattr(earlier if getattr(call, name) is None else call, name) for name in REMEMBERED}
    values = {
        name: None if value == () else value for name, value in values.items()
    }  # () asks for the default
    if call.analyses and not call.overwrite and any(records.glob("group-*.json")):
        values["analyses"] = earlier.analyses and tuple(dict.fromkeys(earlier.analyses + call.analyses))
    if call.method and (call.method == "diffeo") != (earlier.method in (None, "diffeo")):
        values |= {name: getattr(call, name) for name in _OF_ONE_KIND_OF_FIT}
    if (call.overwrite and call.contrast is not None) or not any(records.glob("model-*.json")):
        contrasts = []
    if (latest := values["contrast"] or ()) not in contrasts:
        contrasts.append(latest)
    return Remembered(replace(call, **values), tuple(contrasts), grid)


def resolve(given: Settings) -> Settings:
    """The settings to work with: those ``given``, then those of ``--template``, then the defaults."""
    if given.template:
        given = _under_template(given, given.template)
    settings = with_defaults(given)
    if settings.method == "diffeo" and (
        settings.dct_basis or settings.dct_penalty or settings.dct_iterations
    ):
        raise UsageError("The --dct-* options apply to --method fnorm, mfnorm and sst, not to diffeo.")
    if settings.method == "fnorm" and len(settings.networks or ()) > 1:
        raise UsageError("--method fnorm takes one network. Give one to --networks, or use --method mfnorm.")
    if (
        isinstance(settings.n_components, int)
        and (settings.subject_components or np.inf) < settings.n_components
    ):
        raise UsageError(
            f"--subject-components must be at least --n-components, which is {settings.n_components}."
        )
    return settings


def in_use(settings: Settings) -> dict[str, Any]:
    """The remembered settings that have a value, as JSON holds them."""
    return {name: value for name, value in plain(settings, *REMEMBERED).items() if value is not None}


def template_source(settings: Settings, given: Path) -> Path:
    """The folder of the template ``given``; if that has gone, the copy that was taken of it."""
    copy = settings.output_dir / names.TEMPLATE
    was_copied = (names.records(settings.output_dir) / "template.json").exists()
    if was_copied and not given.exists() and read_description(copy).get("CopiedFrom") == str(given):
        return copy
    return locate_template(given)


def _under_template(given: Settings, folder: Path) -> Settings:
    if given.template_label:
        raise UsageError(
            "--template uses a finished template and --template-label builds one. Give only one."
        )
    if folder.resolve().is_relative_to(given.output_dir.resolve()):
        raise UsageError(
            f"{folder} is this output folder's own template, which is used anyway. Drop --template."
        )
    stored = read_description(template_source(given, folder))["Settings"]
    built = replace(given, **{name: stored.get(name) for name in OF_TEMPLATE})
    for name in OF_TEMPLATE:
        if getattr(given, name) not in (None, getattr(built, name)):
            raise UsageError(
                f"{option(name)} conflicts with the template in {folder}, which was built with "
                f"{stored.get(name) or 'the default'}. Drop the option, or build a new template."
            )
    return replace(built, regularization=given.regularization or stored.get("regularization"))


def _with_absolute_files(call: Settings) -> Settings:
    """Options that take a name or a file must still find the file from another working directory."""

    def absolute(text: str) -> str:
        return os.path.abspath(text) if os.path.isfile(text) else text  # noqa: PTH100, PTH113

    return replace(
        call,
        networks=call.networks and tuple(map(absolute, call.networks)),
        region=call.region and tuple(map(absolute, call.region)),
        atlas=call.atlas and absolute(str(call.atlas)),
    )
