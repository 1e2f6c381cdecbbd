"""Nuisance regressors and censoring, from fMRIPrep's confounds table."""

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, MissingInputError, listing
from bids_fnorm.formats.files import has_content, read_json, sidecar_path
from bids_fnorm.formats.user_tables import numeric, read_table
from bids_fnorm.inputs.study import Run
from bids_fnorm.statistics.cleaning import drift_cosines
from bids_fnorm.statistics.head_motion import MOTION, framewise_displacement

COMPCOR_COMPONENTS = 6

_BASIC = (*MOTION, "white_matter", "csf")
_STRATEGIES = {
    "basic": _BASIC,
    "none": (),
    "motion": MOTION,
    "full": _BASIC,
    "compcor": MOTION,
    "gsr": (*_BASIC, "global_signal"),
}
_FD = "framewise_displacement"
_NON_STEADY, _COSINE, _COMPCOR = "non_steady_state_outlier*", "cosine*", "a_comp_cor*"
_OF_ONE_TISSUE = "[cw]_comp_cor_00"


@dataclass(frozen=True, eq=False)
class Confounds:
    """A run's ``regressors`` (T, R), standardized over the volumes kept, and their ``names``.

    ``steady`` (T,) is false for non-steady-state volumes and ``keep`` (T,) for those and the censored.
    ``has_cosines`` says that the regressors hold a high-pass filter. ``fd`` (T,) is in mm.
    """

    regressors: np.ndarray
    names: tuple[str, ...]
    steady: np.ndarray
    keep: np.ndarray
    has_cosines: bool
    fd: np.ndarray | None

    @property
    def censored(self) -> float:
        """The share of the steady volumes that is censored."""
        return 1 - int(self.keep.sum()) / int(self.steady.sum()) if self.steady.any() else 0.0

    def within(self, volumes: range) -> "Confounds":
        """The confounds of these ``volumes`` alone, as if they were a run."""
        part = slice(volumes.start, volumes.stop)
        fd = None if self.fd is None else self.fd[part]
        return replace(
            self, regressors=self.regressors[part], steady=self.steady[part], keep=self.keep[part], fd=fd
        )

    def freedom(self, tr: float) -> int:
        """The degrees of freedom that are left after censoring, the mean, the regressors and drift."""
        return int(self.keep.sum()) - self.with_drift(tr).shape[1] - 1

    def with_drift(self, tr: float) -> np.ndarray:
        """The regressors and slow drift, (T, R + D). Drift spans the whole run, censored volumes included."""
        if self.has_cosines:
            return self.regressors
        return np.hstack([drift_cosines(len(self.keep), tr), self.regressors])


def load_confounds(run: Run, strategy: str, columns: Sequence[str] | None = None) -> Confounds:
    """The regressors of ``strategy``, or else exactly ``columns``, which may hold ``*`` and ``?``."""
    volumes, path = run.volumes, run.confounds
    unflagged = np.isin(np.arange(volumes), run.outliers.flagged if run.outliers else (), invert=True)
    if path is None:
        if columns:
            raise MissingInputError(
                f"{run.bold} has no confounds table, and the model needs {listing(columns)}. "
                "Add the table, or change --model."
            )
        return Confounds(np.empty((volumes, 0)), (), np.ones(volumes, bool), unflagged, False, None)

    patterns = _STRATEGIES[strategy] if columns is None else tuple(columns)
    extra = (_COSINE, _COMPCOR, _OF_ONE_TISSUE) if strategy == "compcor" and columns is None else ()
    wanted = (*patterns, *extra, *MOTION, _FD)
    table, steady = _read(run, path, wanted)
    try:
        fd = _displacement(table, steady, path)
    except DataError:
        if strategy != "none":
            raise
        fd = None  # nothing is censored, so it would only have been reported
    keep = steady & unflagged
    if fd is not None and strategy != "none":
        keep &= fd <= run.fd_limit_mm

    names = _required(table, patterns, path, "--confounds" if columns is None else "--model")
    if extra:
        names += _compcor(table, path, run.rules.checks_compcor_masks) + _columns(table, _COSINE)
    series = {modern_name(name): _filled(table, name, steady, path) for name in names}
    if strategy == "full" and columns is None:
        series = _expanded(series)
    series = {name: values for name, values in series.items() if keep.any() and np.ptp(values[keep]) > 0}
    regressors = np.empty((volumes, len(series)))
    for column, values in enumerate(series.values()):
        regressors[:, column] = (values - values[keep].mean()) / values[keep].std()
    has_cosines = any(fnmatchcase(name, _COSINE) for name in series)
    return Confounds(regressors, tuple(series), steady, keep, has_cosines, fd)


def confound_columns(run: Run, patterns: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns (T,) that match ``patterns``, in their own units and under the table's names."""
    if run.confounds is None or not patterns:
        return {}
    table, steady = _read(run, run.confounds, tuple(patterns))
    names = [name for pattern in patterns for name in _columns(table, pattern)]
    return {name: _filled(table, name, steady, run.confounds) for name in names}


def _read(run: Run, path: Path, patterns: tuple[str, ...]) -> tuple[pd.DataFrame, np.ndarray]:
    """The matching columns with a row for each volume, and which volumes (T,) are steady."""
    volumes, wanted = run.volumes, (*patterns, _NON_STEADY)
    table = read_table(path, lambda name: _matches(name, wanted))
    if run.cut and len(table) == run.header.volumes:  # cut like the run; any row serves a censored volume
        table = table.iloc[np.searchsorted(run.stored, np.arange(volumes)).clip(max=len(table) - 1)]
    if len(table) != volumes:
        raise DataError(
            f"{path} has {len(table)} rows, but {run.bold.name} has {volumes} volumes. "
            "Use the table made with this run; if volumes were cut from the run, cut the same rows."
        )
    steady = np.ones(volumes, bool)
    for name in _columns(table, _NON_STEADY):
        steady &= ~(numeric(table, name, path) > 0)
    return table, steady


def mean_displacement(runs: Iterable[Confounds]) -> float | None:
    """The mean framewise displacement in mm over the steady volumes of ``runs``, if any was measured."""
    moves = [own.fd[own.steady] for own in runs if own.fd is not None]
    return float(np.concatenate(moves).mean()) if moves else None


@cache
def modern_name(name: str) -> str:
    """Today's name for a column that early versions called WhiteMatter, RotX, X or aCompCor00."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])| ", "_", name).lower()
    return f"trans_{name}" if name in ("x", "y", "z") else name


@cache
def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(
        fnmatchcase(spelling, pattern) for pattern in patterns for spelling in (name, modern_name(name))
    )


def _columns(table: pd.DataFrame, pattern: str) -> list[str]:
    return [name for name in table.columns.tolist() if _matches(name, (pattern,))]


def _required(table: pd.DataFrame, patterns: Sequence[str], path: Path, option: str) -> list[str]:
    # How many outlier and cosine columns there are varies from run to run, and may be none.
    optional = re.compile(r"(cosine|motion_outlier|non_steady_state).*[*?].*")
    found = {pattern: _columns(table, pattern) for pattern in patterns}
    if missing := [pattern for pattern in patterns if not found[pattern] and not optional.fullmatch(pattern)]:
        kinds = dict.fromkeys(re.sub(r"(?<=\D)\d{2,}$", "*", name) for name in read_table(path).columns)
        elsewhere = ", as do the events" * (option == "--model")
        raise DataError(
            f"{path} lacks {listing(missing)}{elsewhere}. Change {option}. Its columns: {listing(kinds, 70)}."
        )
    return [name for names in found.values() for name in names]


def _filled(table: pd.DataFrame, name: str, steady: np.ndarray, path: Path) -> np.ndarray:
    """A column (T,). Only the first and non-steady rows may be n/a; they take the first valid value."""
    values = numeric(table, name, path)
    gaps = np.isnan(values)
    if gaps.all():
        raise DataError(f"{path}: the column {name!r} is empty (n/a in every row). {_way_without(name)}")
    wrong = gaps & steady
    wrong[0] = False
    if wrong.any():
        raise DataError(
            f"{path}, line {table.index[wrong.argmax()]}: the column {name!r} is n/a. "
            f"Fill it in. {_way_without(name)}"
        )
    values[gaps] = values[~gaps][0]
    return values


def _way_without(name: str) -> str:
    strategy = "none" if modern_name(name) in (*MOTION, _FD) else "motion"
    return f"--confounds {strategy} does without it, unless --model names it."


def _displacement(table: pd.DataFrame, steady: np.ndarray, path: Path) -> np.ndarray | None:
    """Framewise displacement (T,) in mm: the table's, or else from the motion parameters."""
    motion = [_columns(table, name) for name in MOTION]
    stated = _columns(table, _FD)
    if stated and (table[stated[0]].notna().any() or not all(motion)):
        fd = _filled(table, stated[0], steady, path)
    elif all(motion):
        fd = framewise_displacement(
            np.transpose([_filled(table, names[0], steady, path) for names in motion])
        )
    else:
        return None
    fd[0] = 0
    return fd


def _compcor(table: pd.DataFrame, path: Path, checks_masks: bool) -> list[str]:
    """The leading components of white matter and CSF together.

    From 1.4 to 20.2 fMRIPrep gave one name to those of three masks, and only the sidecar tells them apart.
    Earlier it wrote just the six, and later it named the other masks' c_comp_cor and w_comp_cor.
    """
    sidecar = sidecar_path(path)
    described = read_json(sidecar) if has_content(sidecar) else {}
    masks = {name: entry.get("Mask") for name, entry in described.items() if isinstance(entry, dict)}
    names = sorted(_required(table, [_COMPCOR], path, "--confounds"), key=lambda name: (len(name), name))
    if joint := [name for name in names if str(masks.get(name)).lower() == "combined"]:
        return joint[:COMPCOR_COMPONENTS]
    unmistakable = len(names) <= COMPCOR_COMPONENTS or _columns(table, _OF_ONE_TISSUE)
    if not checks_masks or (unmistakable and not any(map(masks.get, names))):
        return names[:COMPCOR_COMPONENTS]
    fault, remedy = "names no component whose Mask is combined", "Restore fMRIPrep's file"
    if not has_content(sidecar):
        fault = "is missing or empty"
        remedy = f"Fetch it with datalad get {shlex.quote(str(sidecar))}" if sidecar.is_symlink() else remedy
    raise MissingInputError(
        f"{sidecar} {fault}, and only it tells which a_comp_cor columns are of white matter and CSF together. "
        f"{remedy}, or give --confounds basic."
    )


def _expanded(series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each series, its backward difference, and the squares of both. Old tables lack these columns."""
    expanded = {}
    for name, values in series.items():
        change = np.diff(values, prepend=values[0])
        expanded[name], expanded[f"{name}_derivative1"] = values, change
        # Centring before squaring spans the same space, and keeps a large mean from hiding the square.
        expanded[f"{name}_power2"] = (values - values.mean()) ** 2
        expanded[f"{name}_derivative1_power2"] = change**2
    return expanded
