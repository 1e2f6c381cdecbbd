"""What a group analysis may read, and where it writes."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import read_json, sidecar_path, write_json
from bids_fnorm.formats.images import read_image, write_image
from bids_fnorm.formats.result_tables import write_table
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.inputs.group_tests.planned import Offer, Source
from bids_fnorm.inputs.group_tests.schedule import offers
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.inputs.task_model import TaskModel
from bids_fnorm.outputs import names
from bids_fnorm.outputs.reductions import TaskSeries, read_reduction
from bids_fnorm.registration.resample import resample

logger = logging.getLogger(__name__)
Result = TypeVar("Result")

MIN_VOXELS = 100  # in a mask that is worth analysing


class Skipped(Exception):
    """The data do not allow an analysis. The message says why, and goes in the report."""


@dataclass(frozen=True)
class Prospect:
    """What is known of a cohort before the long work: its folder, grid, space and (task, contrast) pairs."""

    out: Path
    grid: Grid
    space: str | None
    contrasts: list[tuple[str, str]]


@dataclass(frozen=True)
class Cohort:
    """The subjects' results on one ``grid``, within one ``mask`` (X, Y, Z) of V voxels for both arms.

    They are in the standard ``space``, and results go to the output folder ``out``.
    ``maps`` has files by (subject, task, contrast, arm, stat), and ``series`` by (subject, task, arm).
    ``session_maps`` has the effects by (subject, task, contrast, arm, session), where a test needs them.
    ``task_masks`` has the voxels that all of a task's subjects cover; a task without one has ``mask``.
    Read a task's data from ``of(task)``, so that no task's field of view cuts another's maps.
    """

    out: Path
    space: str | None
    grid: Grid
    mask: np.ndarray
    subjects: tuple[str, ...]
    arms: tuple[str, ...]
    design: GroupDesign
    maps: Mapping[tuple[str, str, str, str, str], Path]
    series: Mapping[tuple[str, str, str], Path]
    task_masks: Mapping[str, np.ndarray] = field(default_factory=dict)
    mask_notes: tuple[str, ...] = ()  # why a task has few voxels, where no table of runs tells
    fitted_tasks: tuple[str, ...] = ()  # those that the warps were fitted to, wholly or in part
    seen_tasks: tuple[str, ...] = ()  # of those, where the fit saw responses that the contrasts test
    session_maps: Mapping[tuple[str, str, str, str, str], Path] = field(default_factory=dict)
    models: Mapping[str, TaskModel] = field(default_factory=dict)  # by task; none for another tool's maps
    workers: Workers = field(default_factory=lambda: Workers(1))
    work: Path | None = None  # the folder for working files
    journal: Callable[[Path], None] = lambda path: None  # told of each file before it is written
    left_out: list[LeftOut] = field(default_factory=list)  # an analysis adds those whom it cannot use
    notes: list[str] = field(default_factory=list)  # and what its readers should know
    kept: dict[Any, Any] = field(default_factory=dict)  # what one analysis prepares and the next needs too

    @property
    def contrasts(self) -> list[tuple[str, str]]:
        """Every (task, contrast label) that some subject has an effect map of, over all sessions."""
        return list(dict.fromkeys(key[1:3] for key in self.maps if key[4] == "effect"))

    @property
    def scratch(self) -> Path:
        """Where an analysis passes arrays to the ``workers``. It makes the folder, and empties it."""
        return (self.work or self.out / ".work") / "group"

    @cached_property
    def tasks(self) -> list[str]:
        """Every task that some subject has runs of; none in a dataset of contrast maps alone."""
        return sorted({key[1] for key in self.series})

    def of(self, *tasks: str) -> "Cohort":
        """The same cohort within the voxels that all ``tasks`` cover. Raises ``Skipped`` if those are too few."""
        mask = np.logical_and.reduce([self.task_masks.get(task, self.mask) for task in tasks])
        if self.task_masks and mask.sum() < MIN_VOXELS:
            raise Skipped(
                f"Only {mask.sum()} voxels have data in everyone in {' and '.join(dict.fromkeys(tasks))}. "
                "--exclude leaves out the runs that cover too little."
            )
        return replace(self, mask=mask)

    def tasks_of(self, subject: str) -> list[str]:
        """The tasks that ``subject`` has runs of."""
        return [task for task in self.tasks if (subject, task, "before") in self.series]

    def subjects_with(self, task: str, contrast: str | None = None) -> list[str]:
        """Those who have runs of ``task``, or a map of its ``contrast``."""
        if contrast is None:
            return [s for s in self.subjects if (s, task, "before") in self.series]
        return [s for s in self.subjects if (s, task, contrast, "before", "effect") in self.maps]

    def has_map(self, subject: str, task: str, contrast: str, arm: str, stat: str) -> bool:
        """Whether ``contrast_map`` has this; a dataset of contrast maps alone has only effects."""
        return (subject, task, contrast, arm, stat) in self.maps

    def contrast_map(
        self, subject: str, task: str, contrast: str, arm: str, stat: str = "effect"
    ) -> np.ndarray:
        """A first-level map (V,); ``stat`` is effect, variance, t, z or amplitude."""
        return self.read(self.maps[subject, task, contrast, arm, stat])

    def read(self, path: Path) -> np.ndarray:
        """The values (V,) of a subject's map."""
        volume, grid = read_image(path)
        volume = volume.reshape(grid.shape)
        if not grid.matches(self.grid):
            # Zero marks what lies outside the brain. As a value it would bleed into the edge.
            volume = resample(np.where(volume == 0, np.nan, volume), grid, self.grid, interpolation="linear")
        return volume[self.mask]

    def offers(self) -> list[Offer]:
        """Who has which effect maps, for each task."""
        pooled = [(s, task, Source(c)) for s, task, c, _, stat in self.maps if stat == "effect"]
        apart = [(s, task, Source(c, session)) for s, task, c, _, session in self.session_maps]
        return offers([*pooled, *apart], self.models)

    def effect_file(self, subject: str, task: str, source: Source, arm: str) -> Path:
        """The file of a map that ``offers`` lists."""
        if source.session is None:
            return self.maps[subject, task, source.contrast, arm, "effect"]
        return self.session_maps[subject, task, source.contrast, arm, source.session]

    def effect_units(self, task: str, contrast: str) -> dict[str, Any]:
        """The units of a contrast's effects, as fields of a sidecar; none for maps from other tools."""
        if not self.series:
            return {}
        paths = [self.maps[s, task, contrast, "before", "effect"] for s in self.subjects_with(task, contrast)]
        found = [read_json(path) for path in map(sidecar_path, paths) if path.exists()]
        if not (found := [fields for fields in found if "EffectToPeak" in fields]):
            return {}
        factors = pd.DataFrame([fields["EffectToPeak"] for fields in found]).median()
        return {"EffectUnits": found[0]["EffectUnits"], "EffectToPeak": factors.to_dict()}

    def task_series(self, subject: str, task: str, arm: str) -> TaskSeries:
        """A subject's reduced runs of ``task``."""
        return read_reduction(self.series[subject, task, arm], self.mask)

    def warn(self, *notes: str) -> None:
        """Log each of ``notes``, and keep it for the analysis's section of the report."""
        for note in notes:
            logger.warning("%s", note)
            self.notes.append(note)

    def each_task(self, what: str, analyse: Callable[["Cohort", str], Result]) -> dict[str, Result]:
        """What ``analyse(self.of(task), task)`` found, by task. A task that allows none stops no other."""
        found, skipped = {}, []
        for task in self.tasks:
            try:
                found[task] = analyse(self.of(task), task)
            except Skipped as why:
                skipped.append(f"No {what} in the task {task}: {why}")
        if not found:
            raise Skipped(skipped[0] if skipped else f"There are no task runs, so no {what}.")
        self.warn(*skipped)
        return found

    def mean_image(self, subject: str, arm: str) -> np.ndarray:
        """The unsmoothed, unmasked mean (X, Y, Z) of a subject's task runs."""
        paths = [names.mean_image(self.out, subject, task, arm) for task in self.tasks_of(subject)]
        return np.mean([read_image(path)[0] for path in paths], axis=0)

    def write_map(
        self,
        values: np.ndarray,
        sidecar: str | Mapping[str, Any],
        suffix: str = "statmap",
        folder: str | None = None,
        **entities: object,
    ) -> Path:
        """Write in-mask ``values`` (V,) or (C, V), or volumes. A text ``sidecar`` is its Description."""
        path = self._noted(names.group_file(self.out, suffix, "nii.gz", folder, **entities))
        write_image(
            path, values if values.ndim > 2 else unmask(values, self.mask), self.grid, _fields(sidecar)
        )
        return path

    def write_table(
        self,
        frame: pd.DataFrame,
        sidecar: str | Mapping[str, Any],
        suffix: str,
        folder: str | None = None,
        **entities: object,
    ) -> Path:
        """Write a TSV. A text ``sidecar`` is its Description."""
        path = self._noted(names.group_file(self.out, suffix, "tsv", folder, **entities))
        write_table(path, frame, _fields(sidecar))
        return path

    def write_summary(self, name: str, content: Mapping[str, Any]) -> Path:
        """Write what the analysis ``name`` did and found, with the ``notes``.

        Its optional ``methods`` (text, which may cite its ``works``) goes in
        the report's methods, and its optional ``headline`` (a small dictionary) in ``summary.json``.
        """
        path = names.analysis_summary(self.out, name)
        self.journal(path)
        write_json(path, {**content, "notes": self.notes})
        return path

    def _noted(self, path: Path) -> Path:
        self.journal(path)
        self.journal(sidecar_path(path))
        return path


def _fields(sidecar: str | Mapping[str, Any]) -> dict[str, Any]:
    return {"Description": sidecar} if isinstance(sidecar, str) else dict(sidecar)
