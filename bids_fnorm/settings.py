"""The settings of one call. ``None`` means: as the output folder remembers, or else the default."""

import json
import math
import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

from bids_fnorm.analyses.catalogue import CHOICES
from bids_fnorm.errors import UsageError, option

METHODS = ("diffeo", "fnorm", "mfnorm", "sst")
CONFOUND_STRATEGIES = ("basic", "none", "motion", "full", "compcor", "gsr")
BACK_RECONSTRUCTIONS = ("dual-regression", "gica3", "gica", "gig-ica")
FIT_ON = ("auto", "rest", "task", "all")
PENALTIES = ("membrane", "bending")
LEVELS = {
    "participant": "normalize",
    "group": "analyze",
    "participant1": "reduce",
    "group1": "template",
    "participant2": "normalize",
    "group2": "analyze",
    "subject": "normalize",
    "dataset": "analyze",
}

_DEFAULTS: dict[str, Any] = {
    "confounds": "basic",
    "smoothing_fwhm": 6.0,
    "n_components": "auto",
    "icasso_runs": 10,
    "method": "diffeo",
    "random_seed": 0,
}
_PUBLISHED_FIT: dict[str, Any] = {
    "regularization": 0.01,
    "dct_basis": (7, 8, 7),
    "dct_penalty": "membrane",
    "dct_iterations": 12,
}
_CHOICES = {
    "method": METHODS,
    "fit_on": FIT_ON,
    "analyses": CHOICES,
    "confounds": CONFOUND_STRATEGIES,
    "back_reconstruction": BACK_RECONSTRUCTIONS,
    "dct_penalty": PENALTIES,
}
# Each number's type, its least and greatest value, and the words that may stand in its place.
_NUMBERS: dict[str, tuple[type, float, float, str | None]] = {
    "output_voxel_mm": (float, 1, 10, None),
    "fd_threshold": (float, 0.01, 1000, None),
    "slice_time_ref": (float, 0, 1, None),
    "smoothing_fwhm": (float, 0, 50, None),
    "n_components": (int, 2, 500, "auto or mdl"),
    "subject_components": (int, 2, 2000, None),
    "icasso_runs": (int, 1, 1000, None),
    "regularization": (float, 1e-9, 1e9, "auto"),
    "dct_basis": (int, 1, 20, None),
    "dct_iterations": (int, 1, 1000, None),
    "t_threshold": (float, 0, 1000, None),
    "fdr": (float, 1e-12, 1, None),
    "jica_components": (int, 1, 500, "mdl"),
    "permutations": (int, 0, 1_000_000, None),
    "random_seed": (int, 0, 2**32 - 1, None),
    "nprocs": (int, 1, 4096, None),
    "mem_mb": (int, 1, math.inf, None),
}
Part = TypeVar("Part")
_LENGTHS = {"dct_basis": (3,), "paired_sessions": (2,), "fd_threshold": (1, 2)}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that the command line takes; each field is the option of the same name."""

    bids_dir: Path
    output_dir: Path

    participant_label: tuple[str, ...] | None = None
    session_label: tuple[str, ...] | None = None
    task: tuple[str, ...] | None = None
    rest_task: str | tuple[str, ...] | None = None
    fit_on: str | None = None
    space: str | None = None
    bids_filter_file: Path | None = None
    exclude: tuple[str, ...] | None = None
    derivatives: tuple[Path, ...] | None = None
    output_voxel_mm: float | None = None

    confounds: str | None = None
    fd_threshold: tuple[float, ...] | None = None
    slice_time_ref: float | None = None
    smoothing_fwhm: float | None = None

    n_components: int | Literal["auto", "mdl"] | None = None
    subject_components: int | None = None
    icasso_runs: int | None = None
    back_reconstruction: str | None = None
    networks: tuple[str, ...] | None = None
    template: Path | None = None
    template_label: tuple[str, ...] | None = None

    method: str | None = None
    regularization: float | Literal["auto"] | None = None
    dct_basis: tuple[int, ...] | None = None
    dct_penalty: str | None = None
    dct_iterations: int | None = None
    no_warped_runs: bool | None = None

    contrast: tuple[str, ...] | None = None
    condition_column: tuple[str, ...] | None = None
    model: Path | None = None

    analyses: tuple[str, ...] | None = None
    group_column: str | None = None
    groups: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
    predictors: tuple[str, ...] | None = None
    paired_sessions: tuple[str, ...] | None = None
    permutations: int | None = None
    atlas: str | None = None
    region: tuple[str, ...] | None = None
    t_threshold: tuple[float, ...] | None = None
    fdr: float | None = None
    fnc_remove_evoked: bool | None = None
    jica_components: int | Literal["mdl"] | None = None
    jica_features: tuple[str, ...] | None = None
    compare_with: tuple[Path, ...] | None = None

    random_seed: int | None = None
    nprocs: int | None = None
    mem_mb: int | None = None
    work_dir: Path | None = None
    dask_scheduler: str | None = None
    dry_run: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name, annotation in Settings.__annotations__.items():
            value = getattr(self, name)
            if value is None:
                continue
            is_path = "Path" in str(annotation)
            if "tuple" in str(annotation):
                items = [value] if isinstance(value, str | os.PathLike | int | float) else value
                value = tuple(_checked(name, item, is_path, as_text=True) for item in items)
                if value and len(value) not in _LENGTHS.get(name, [len(value)]):
                    wanted = " or ".join(map(str, _LENGTHS[name]))
                    raise UsageError(f"{option(name)} takes {wanted} values, not {len(value)}.")
            else:
                value = _checked(name, value, is_path, as_text=False)
            object.__setattr__(self, name, value)


def part_of(settings: Settings, kind: type[Part], **others: Any) -> Part:
    """The dataclass ``kind``, filled from the settings that its fields name; ``None`` leaves its default."""
    given = {field.name: getattr(settings, field.name) for field in fields(kind) if field.name not in others}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in given.items() if value is not None}, **others)


def plain(settings: Settings, *names: str) -> dict[str, Any]:
    """These fields of the settings, as JSON holds them."""
    return json.loads(json.dumps({name: getattr(settings, name) for name in names}, default=str))


def with_defaults(settings: Settings) -> Settings:
    """``settings`` with defaults in place of ``None``, except where a stage works the value out."""
    is_dct = settings.method not in (None, "diffeo")
    defaults: dict[str, Any] = _DEFAULTS | (_PUBLISHED_FIT if is_dct else {"regularization": "auto"})
    return replace(settings, **{k: v for k, v in defaults.items() if getattr(settings, k) is None})


def _checked(name: str, value: Any, is_path: bool, as_text: bool) -> Any:
    if is_path:
        return Path(os.path.abspath(Path(value).expanduser()))  # noqa: PTH100 (links keep their names)
    if name in _CHOICES and value not in _CHOICES[name]:
        raise UsageError(f"{option(name)} must be one of {', '.join(_CHOICES[name])}; got {value!r}.")
    if name not in _NUMBERS:
        return str(value) if as_text else value
    kind, least, most, word = _NUMBERS[name]
    if value in (word.split(" or ") if word else ()):
        return value
    try:
        number = float(value)
        if least <= number <= most and kind(number) == number:
            return kind(number)
    except (TypeError, ValueError, OverflowError):
        pass
    wanted = f"{'a whole number' if kind is int else 'a number'} from {least:g} to {most:g}"
    raise UsageError(f"{option(name)} must be {wanted}{f', or {word}' if word else ''}; got {value!r}.")
