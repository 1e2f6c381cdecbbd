"""The settings that an output folder remembers, and how a later call's are joined to them."""

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.analyses.catalogue import CHOICES
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import changed_settings
from bids_fnorm.errors import DataError, UsageError, listing
from bids_fnorm.formats.files import read_versioned, write_json
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.label_files import LABEL_OPTIONS, with_files_read
from bids_fnorm.inputs.request import FitChoice, fd_limits
from bids_fnorm.inputs.uses import PLAIN_REST_NAMES
from bids_fnorm.outputs import names
from bids_fnorm.settings import Settings, plain, with_defaults
from bids_fnorm.workflow.earlier_template import under_template

logger = logging.getLogger(__name__)

_FORMAT_VERSION = 2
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


@dataclass(frozen=True)
class Remembered:
    """The settings ``given`` so far, without defaults, and the ``grid`` and what is ``chosen`` to fit, once settled.

    ``contrasts`` has one list of ``--contrast`` values for each call that added some; an empty list
    stands for the default contrasts. A ``legacy`` folder was begun in format 1, and has not been overwritten.
    """

    given: Settings
    contrasts: tuple[tuple[str, ...], ...]
    grid: Grid | None
    chosen: FitChoice | None
    legacy: bool = False

    def save(self) -> None:
        """Write them, unless they are already there."""
        grid = self.grid and {"shape": list(self.grid.shape), "affine": self.grid.affine.tolist()}
        content = {
            "FormatVersion": _FORMAT_VERSION,
            "given": in_use(self.given),
            "contrasts": [list(c) for c in self.contrasts],
            "grid": grid,
            "fit": self.chosen and json.loads(json.dumps(asdict(self.chosen))),
            "legacy": self.legacy,
        }
        path = names.settings(self.given.output_dir)
        if not path.exists() or read_versioned(path, _FORMAT_VERSION) != content:
            write_json(path, content)


def recall(call: Settings) -> Remembered:
    """The ``call``'s settings, with the folder's for those that it does not give."""
    call, stored, records = _with_absolute_files(call), _stored(call), Records(call.output_dir).folder
    earlier, contrasts = stored.given, stored.contrasts
    values = {name: getattr(earlier if getattr(call, name) is None else call, name) for name in REMEMBERED}
    values |= {name: None for name, value in values.items() if value == ()}  # () asks for the default
    if not call.overwrite:
        values |= _added_to(call, earlier, records)
    if call.method and (call.method == "diffeo") != (earlier.method in (None, "diffeo")):
        values |= {name: getattr(call, name) for name in _OF_ONE_KIND_OF_FIT}
    if (call.overwrite and call.contrast is not None) or not any(records.glob("model-*.json")):
        contrasts = ()
    if (latest := values["contrast"] or ()) not in contrasts:
        contrasts = (*contrasts, latest)
    given, chosen = replace(call, **values), stored.chosen
    if not (any(records.glob("reduce-*.json")) or any(records.glob("preprocess-*.json"))):
        chosen = None
    elif chosen and _contradicts(call, chosen):
        if not call.overwrite:
            raise UsageError(
                f"The warps in {call.output_dir} were fitted with --fit-on {chosen.fit_on}, taking as rest: "
                f"{listing(chosen.rest)}. Add --overwrite to fit them afresh, or choose another output folder."
            )
        chosen = None
    has_work = any(path for kind in ("reduce", "runs", "group") for path in records.glob(f"{kind}-*.json"))
    if (
        has_work
        and not call.overwrite
        and (changes := changed_settings({"settings": _reading(earlier)}, _reading(given)))
    ):
        raise UsageError(
            f"This call conflicts with finished work in {call.output_dir}: {listing(changes)}. Add --overwrite "
            "to redo what depends on that, or choose another output folder."
        )
    return Remembered(
        given, contrasts, stored.grid, chosen, stored.legacy and has_work and not call.overwrite
    )


def _reading(settings: Settings) -> dict[str, Any]:
    """The options on how runs are read. Steps depend on their effect on each run, so that few are redone."""
    return {
        "exclude": sorted(set(settings.exclude or ())) or None,
        "fd_threshold": list(fd_limits(settings.fd_threshold)),
        "slice_time_ref": settings.slice_time_ref,
        "condition_column": list(settings.condition_column or ()) or None,
    }


def _contradicts(call: Settings, chosen: FitChoice) -> bool:
    """Whether the call asks for another fit. With ``--overwrite``, an option that bears on it chooses afresh."""
    if call.overwrite:
        tasks = [label.removeprefix("task-") for label in call.task or ()]
        rest_alone = bool(tasks) and all(task == "rest" or chosen.is_rest(task) for task in tasks)
        return call.fit_on is not None or call.rest_task is not None or rest_alone
    rest = {label.removeprefix("task-").lower() for label in call.rest_task or ()}
    return call.fit_on not in (None, "auto", chosen.fit_on) or not rest <= set(chosen.rest)


def resolve(given: Settings) -> Settings:
    """The settings to work with: those ``given``, then those of ``--template``, then the defaults."""
    if given.template:
        given = under_template(given, given.template)
    built = not given.overwrite and Records(given.output_dir).read("template")
    if built and given.n_components is None:  # the default may have been another when it was built
        given = replace(given, n_components=built["settings"].get("n_components"))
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


def stored_choice(call: Settings) -> FitChoice | None:
    """What the ``call``'s output folder last chose to fit, whatever the call asks for."""
    return _stored(call).chosen


def _stored(call: Settings) -> Remembered:
    """What the ``call``'s output folder has saved, which may be nothing."""
    path, bare = names.settings(call.output_dir), Settings(bids_dir=call.bids_dir, output_dir=call.output_dir)
    if not path.exists():
        return Remembered(bare, (), None, None)
    stored = read_versioned(path, _FORMAT_VERSION)
    try:
        grid = stored["grid"]
        grid = grid and Grid(tuple(grid["shape"]), np.array(grid["affine"], float))
        given = replace(bare, **stored["given"])
        contrasts, chosen = tuple(map(tuple, stored["contrasts"])), _stored_choice(call, given, stored)
        return Remembered(
            given, contrasts, grid, chosen, stored["FormatVersion"] == 1 or stored.get("legacy") is True
        )
    except (KeyError, TypeError, UsageError) as error:
        raise DataError(
            f"{path} is damaged ({error}). Restore it, or choose another output folder."
        ) from error


def _stored_choice(call: Settings, given: Settings, stored: Mapping[str, Any]) -> FitChoice | None:
    """Format 1 stored none: it always fitted the whole of the rest, which ``--overwrite`` need not keep to."""
    if stored["FormatVersion"] == 1:
        rest = tuple(label.removeprefix("task-").lower() for label in given.rest_task or PLAIN_REST_NAMES)
        return None if call.overwrite else FitChoice("rest", rest)
    fit = stored["fit"]
    return fit and FitChoice(fit["fit_on"], tuple(fit["rest"]), tuple(fit["tasks"]), fit["splits_rest"])


def _added_to(call: Settings, earlier: Settings, records: Path) -> dict[str, Any]:
    """The analyses and tasks of the ``call`` together with the finished ones, which it must not undo."""
    joined: dict[str, Any] = {}
    if call.analyses:
        finished = [name for name in CHOICES if (records / f"group-{name}.json").exists()]
        joined["analyses"] = tuple(dict.fromkeys([*finished, *call.analyses]))
    if call.task and earlier.task and any(records.glob("runs-*.json")):
        joined["task"] = tuple(dict.fromkeys(earlier.task + call.task))
    elif call.task and not earlier.task and (records / "group-verdict.json").exists():
        logger.warning("The group's results for all tasks are kept; --overwrite narrows them to --task.")
        joined["task"] = None
    return joined


def _with_absolute_files(call: Settings) -> Settings:
    """Options that take a name or a file must still find the file from another working directory.

    Files of labels are read.
    """
    labels: dict[str, Any] = {name: with_files_read(getattr(call, name)) for name in LABEL_OPTIONS}

    def absolute(text: str) -> str:
        return os.path.abspath(text) if os.path.isfile(text) else text  # noqa: PTH100, PTH113

    return replace(
        call,
        **labels,
        networks=call.networks and tuple(map(absolute, call.networks)),
        region=call.region and tuple(map(absolute, call.region)),
        atlas=call.atlas and absolute(str(call.atlas)),
    )
