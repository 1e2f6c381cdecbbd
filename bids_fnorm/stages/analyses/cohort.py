"""What a group analysis may read, and where it writes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.dataset import names
from bids_fnorm.dataset.files import read_arrays, sidecar_path, write_json
from bids_fnorm.dataset.images import read_image, write_image
from bids_fnorm.dataset.participants import GroupDesign
from bids_fnorm.dataset.results import write_table
from bids_fnorm.dataset.study import LeftOut
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.registration.resample import resample
from bids_fnorm.settings import Settings


class Skipped(Exception):
    """The data do not allow an analysis. The message says why, and goes in the report."""


@dataclass(frozen=True)
class TaskSeries:
    """One subject's runs of one task, cleaned, smoothed and joined: about ``courses @ maps``.

    ``courses`` (T, K) are orthonormal and ``maps`` (K, V) carry the amplitude, strongest first. The
    evoked response is left in. ``evoked`` (T, E) holds each condition's regressor, cleaned alike and named
    in ``conditions``; E is 0 without events. ``run_lengths`` count the steady volumes, and ``kept`` marks
    the T of them that motion did not censor. ``mean_fd_mm`` is 0 if motion was not measured.
    """

    courses: np.ndarray
    maps: np.ndarray
    run_lengths: tuple[int, ...]
    trs: tuple[float, ...]
    evoked: np.ndarray
    conditions: tuple[str, ...]
    kept: np.ndarray
    mean_fd_mm: float = 0.0

    def with_gaps(self, values: np.ndarray) -> np.ndarray:
        """``values`` (T, N) with a row of NaN in place of each censored volume."""
        spread = np.full((len(self.kept), values.shape[1]), np.nan, values.dtype)
        spread[self.kept] = values
        return spread


@dataclass(frozen=True)
class Cohort:
    """The subjects' results on one ``grid``, within one ``mask`` (X, Y, Z) of V voxels for both arms.

    In ``settings`` the space and the defaults are filled in, except where ``None`` leaves an analysis the choice.
    ``maps`` has files by (subject, task, contrast, arm, stat), and ``series`` by (subject, task, arm).
    """

    settings: Settings
    grid: Grid
    mask: np.ndarray
    subjects: tuple[str, ...]
    arms: tuple[str, ...]
    design: GroupDesign
    maps: Mapping[tuple[str, str, str, str, str], Path]
    series: Mapping[tuple[str, str, str], Path]
    note: Callable[[Path], None] = lambda path: None  # told of each file before it is written
    left_out: list[LeftOut] = field(default_factory=list)  # an analysis adds those whom it cannot use

    @property
    def out(self) -> Path:
        """The output folder."""
        return self.settings.output_dir

    @property
    def contrasts(self) -> list[tuple[str, str]]:
        """Every (task, contrast label) that some subject has a map of."""
        return list(dict.fromkeys(key[1:3] for key in self.maps))

    @cached_property
    def tasks(self) -> list[str]:
        """Every task that some subject has runs of; none in a dataset of contrast maps alone."""
        return sorted({key[1] for key in self.series})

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
        volume, grid = read_image(self.maps[subject, task, contrast, arm, stat])
        volume = volume.reshape(grid.shape)
        if not grid.matches(self.grid):
            volume = resample(volume, grid, self.grid, interpolation="linear")
        return volume[self.mask]

    def task_series(self, subject: str, task: str, arm: str) -> TaskSeries:
        """A subject's reduced runs of ``task``."""
        stored = read_arrays(self.series[subject, task, arm])
        return TaskSeries(
            stored["courses"],
            stored["series"][self.mask[stored["mask"]]].T.astype(np.float32) * stored["scales"][:, None],
            tuple(stored["run_lengths"].tolist()),
            tuple(stored["trs"].tolist()),
            stored["evoked"],
            tuple(stored["conditions"].tolist()),
            stored.get("kept", np.ones(len(stored["courses"]), bool)),
            float(stored.get("mean_fd_mm", 0)),
        )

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
        """Write what the analysis ``name`` did and found, to ``names.analysis_summary``.

        Its optional ``methods`` (text, which may cite the works in ``report/sections/references.py``) goes in
        the report's methods, and its optional ``headline`` (a small dictionary) in ``summary.json``.
        """
        path = names.analysis_summary(self.out, name)
        self.note(path)
        write_json(path, dict(content))
        return path

    def _noted(self, path: Path) -> Path:
        self.note(path)
        self.note(sidecar_path(path))
        return path


def _fields(sidecar: str | Mapping[str, Any]) -> dict[str, Any]:
    return {"Description": sidecar} if isinstance(sidecar, str) else dict(sidecar)
