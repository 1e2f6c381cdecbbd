"""What was found in a dataset."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.errors import listing
from bids_fnorm.formats.files import has_content, sidecar_path
from bids_fnorm.formats.fingerprints import fingerprint
from bids_fnorm.formats.headers import Header
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.request import FitChoice, fd_limits
from bids_fnorm.inputs.rules import CURRENT, Rules

CONDITION_COLUMN = "trial_type"


@dataclass(frozen=True)
class LeftOut:
    """``subject`` takes no part in ``what``, because of ``why``."""

    subject: str
    what: str
    why: str

    def __str__(self) -> str:
        return f"sub-{self.subject} is left out of {self.what}: {self.why}"


@dataclass(frozen=True)
class Outliers:
    """The volumes that a denoising tool ``flagged`` in the table at ``path``; it may have ``cut`` them out."""

    path: Path
    flagged: tuple[int, ...]
    cut: bool


@dataclass(frozen=True, eq=False)
class Run:
    """One preprocessed run and its companions. Volume n was sampled at ``start_time + n * tr`` seconds.

    ``entities`` are the file's own (sub, ses, task, run...), as spelt, without space, cohort, res and desc.
    The volumes in ``fitted`` shape the warp, and those in ``held_out`` judge it. A run that ``is_analysed`` is
    warped, and enters the group level.

    Volumes are counted as they were acquired: any that were cut out of the file keep their place, and are
    censored. ``start_basis`` says where the start time came from, if not from the sidecar. ``hidden_events``
    would apply but for ``events``. A run of a modelled task has ``why_no_model`` if it cannot enter the model.
    """

    subject: str
    task: str
    session: str | None
    entities: dict[str, str]
    is_rest: bool
    bold: Path
    mask: Path | None
    confounds: Path | None
    events: Path | None
    sidecar: dict[str, Any]
    header: Header
    tr: float
    start_time: float
    fitted: range = range(0)
    held_out: range = range(0)
    is_analysed: bool = True
    outliers: Outliers | None = None
    start_basis: str | None = None
    fd_threshold: tuple[float, ...] = ()
    condition_column: str = CONDITION_COLUMN
    hidden_events: Path | None = None
    why_no_model: str | None = None
    rules: Rules = CURRENT

    @property
    def name(self) -> str:
        """Such as ``sub-01_task-rest_run-1``."""
        return run_name(self.entities)

    @property
    def cut(self) -> tuple[int, ...]:
        """The volumes that the file lacks."""
        return self.outliers.flagged if self.outliers and self.outliers.cut else ()

    @property
    def volumes(self) -> int:
        """How many were acquired, T."""
        return self.header.volumes + len(self.cut)

    @property
    def stored(self) -> np.ndarray:
        """The place among the acquired volumes of each one in the file."""
        return np.delete(np.arange(self.volumes), list(self.cut))

    @property
    def fd_limit_mm(self) -> float:
        """The framewise displacement above which its volumes are censored."""
        return fd_limits(self.fd_threshold)[not self.is_rest]

    @property
    def frame_times(self) -> np.ndarray:
        """When each volume was sampled, (T,), in seconds on the events' clock."""
        return self.start_time + self.tr * np.arange(self.volumes)


@dataclass(frozen=True, eq=False)
class Unused:
    """A scan that takes no part, because of ``why``. It has a ``run`` if it could be read."""

    entities: Mapping[str, str]
    why: str
    run: Run | None = None

    @property
    def name(self) -> str:
        """As a run's."""
        return run_name(self.entities)

    @property
    def entry(self) -> LeftOut:
        """As the log and the report list it."""
        return LeftOut(self.entities["sub"], f"the run {self.name}", self.why)


def run_name(entities: Mapping[str, str]) -> str:
    """Such as ``sub-01_task-rest_run-1``."""
    return "_".join(f"{key}-{label}" for key, label in entities.items())


@dataclass(frozen=True, eq=False)
class Study:
    """The usable ``runs`` of every subject who has some to fit. ``other_tasks`` were not selected by ``--task``.

    ``unused`` are all other scans that were found, and ``notes`` what readers should know of how runs were read.
    """

    raw_root: Path | None
    derivative_roots: tuple[Path, ...]
    space: str
    runs: tuple[Run, ...]
    participants: Path | None
    left_out: tuple[LeftOut, ...]
    choice: FitChoice
    other_tasks: tuple[str, ...] = ()
    unused: tuple[Unused, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        """Their labels, without ``sub-``, sorted."""
        return tuple(sorted({run.subject for run in self.runs}))

    @cached_property
    def task_names(self) -> tuple[str, ...]:
        """The tasks that are analysed, sorted."""
        return tuple(sorted({run.task for run in self.runs if run.is_analysed}))

    @cached_property
    def grid(self) -> Grid:
        """The analysis grid: the commonest among the fitted runs, and the earliest of equals."""
        return commonest_grid(run.header.grid for run in self.runs if run.fitted)

    def fitted(self, subject: str) -> tuple[Run, ...]:
        """The runs that a subject's warp is fitted to, wholly or in part."""
        return tuple(run for run in self._by_subject.get(subject, ()) if run.fitted)

    def analysed(self, subject: str) -> tuple[Run, ...]:
        """A subject's runs that are warped and analysed."""
        return tuple(run for run in self._by_subject.get(subject, ()) if run.is_analysed)

    @cached_property
    def _by_subject(self) -> dict[str, list[Run]]:
        runs: dict[str, list[Run]] = {}
        for run in self.runs:
            runs.setdefault(run.subject, []).append(run)
        return runs

    def keeping(self, runs: Iterable[Run], dropped: Iterable[Unused] = ()) -> "Study":
        """The study with only ``runs``, less those of anyone who then has none to fit."""
        runs, dropped = tuple(runs), tuple(dropped)
        kept = {run.subject for run in runs if run.fitted}
        kind = {"rest": "rest run", "task": "task run", "all": "run"}[self.choice.fit_on]
        why = f"there is no usable {kind} to estimate a warp from"
        others = {run.subject for run in runs}
        remedy = "; --fit-on all would use their other runs, with --overwrite if the warps are begun"
        if self.choice.fit_on == "all":
            remedy = f"; this folder fits {listing(self.choice.tasks)}, and --fit-on all --overwrite chooses afresh"
        lost = [LeftOut(s, "the study", why + remedy * (s in others)) for s in self.subjects if s not in kept]
        stranded = [Unused(run.entities, why + remedy, run) for run in runs if run.subject not in kept]
        return replace(
            self,
            runs=tuple(run for run in runs if run.subject in kept),
            left_out=(*self.left_out, *(one.entry for one in dropped), *lost),
            unused=(*self.unused, *dropped, *stranded),
        )


def commonest_grid(grids: Iterable[Grid]) -> Grid:
    """The grid that most of ``grids`` match, and the earliest of equals."""
    counts: dict[Grid, int] = {}
    for grid in grids:
        known = next((other for other in counts if other.matches(grid)), grid)
        counts[known] = counts.get(known, 0) + 1
    return max(counts, key=counts.__getitem__)


def run_fingerprints(runs: Iterable[Run]) -> dict[str, str]:
    """The marks of the runs' files and timing, by name."""
    marks: dict[str, str] = {}
    for run in runs:
        files = (run.bold, run.mask, run.confounds)
        marks |= {path.name: fingerprint(path) for path in files if path}
        described = run.confounds and sidecar_path(run.confounds)  # it says which CompCor columns to take
        if described and has_content(described):
            marks[described.name] = fingerprint(described)
        start = run.start_time if run.rules.marks_true_timing else run.sidecar.get("StartTime") or 0.0
        marks[f"the timing of {run.name}"] = f"{run.tr:g} {start:g}"
        if run.outliers and run.rules.marks_true_timing:
            marks[run.outliers.path.name] = fingerprint(run.outliers.path)
        if run.fd_limit_mm != fd_limits(None)[not run.is_rest]:
            marks[f"--fd-threshold for {run.name}"] = f"{run.fd_limit_mm:g}"
        if run.condition_column != CONDITION_COLUMN:
            marks[f"--condition-column for {run.name}"] = run.condition_column
        if run.events:
            marks[f"{run.events.name} (the events of {run.name})"] = fingerprint(run.events)
    return marks
