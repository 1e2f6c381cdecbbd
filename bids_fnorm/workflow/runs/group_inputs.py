"""What the group level needs of a subject's runs of one task, so that it never reads them again."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.blockwise import Series
from bids_fnorm.decomposition.compression import Compressed
from bids_fnorm.decomposition.spectra import noise_power
from bids_fnorm.formats.files import sidecar_path
from bids_fnorm.formats.images import write_image
from bids_fnorm.formats.spill import Spill
from bids_fnorm.inputs.confounds import load_confounds, mean_displacement
from bids_fnorm.inputs.events import load_events
from bids_fnorm.inputs.study import Run
from bids_fnorm.outputs import names
from bids_fnorm.outputs.reductions import TaskSeries, write_reduction
from bids_fnorm.outputs.template import Template
from bids_fnorm.statistics.cleaning import cleaned, nuisance_basis
from bids_fnorm.statistics.evoked import responses
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.runs.blocks import BlockMeans
from bids_fnorm.workflow.runs.held_out import HeldOutMaps
from bids_fnorm.workflow.subject_plan import TaskPlan


class GroupInputs:
    """Gathers the held-out maps, and each arm's mean image and leading components."""

    def __init__(
        self, context: Context, subject: str, task: TaskPlan, mask: np.ndarray, template: Template
    ) -> None:
        self._context, self._subject, self._task, self._mask = context, subject, task, mask
        self._order = context.fitting.subject_order(len(template.table))
        self._confounds = {run: load_confounds(run, context.cleaning.confounds) for run in task.runs}
        self._nuisance = {
            run: nuisance_basis(own.with_drift(run.tr), own.keep) for run, own in self._confounds.items()
        }
        self._held_out = HeldOutMaps(context, subject, task, mask, template)
        self._noise: list[np.ndarray] = []
        self._components = {arm: Compressed(3 * self._order) for arm in names.ARMS}
        self._blocks = {arm: BlockMeans(mask, context.grid.voxel_mm) for arm in names.ARMS}
        self._means = {arm: np.zeros(mask.shape, np.float32) for arm in names.ARMS}

    def add_unwarped(self, run: Run, series: Series) -> None:
        """Take a run's unwarped, unsmoothed ``series`` (V, T)."""
        self._held_out.add(run, series)
        volumes = np.flatnonzero(self._confounds[run].keep)
        self._noise.append(noise_power(self._cleaned(run, series), self._mask, volumes, run.tr))

    def add(self, run: Run, arm: str, smoothed: Series, mean: np.ndarray) -> None:
        """Take an arm's ``smoothed`` series (V, T) and ``mean`` (X, Y, Z)."""
        series = Spill.of(self._cleaned(run, smoothed), self._context.records.work)
        self._blocks[arm].append(series)
        self._components[arm].append(series, strongest=self._order if run is self._task.runs[-1] else None)
        self._means[arm] += mean / len(self._task.runs)

    def write(self) -> list[Path]:
        """Write it all, and return the files."""
        context, runs = self._context, self._task.runs
        place = (context.out, self._subject, self._task.name)
        sources = context.sources(*(run.bold for run in runs))
        files = [names.analysis_mask(*place)]
        about = {"Description": "Brain in all runs of the task; it serves both arms", "Type": "Brain"}
        write_image(files[0], self._mask, context.grid, about | sources)
        files += self._held_out.write()
        timing = self._timing()
        for arm, components in self._components.items():
            files += [names.mean_image(*place, arm), names.task_reduction(*place, arm)]
            write_image(
                files[-2], self._means[arm], context.grid, {"Description": f"Mean {arm} the warp"} | sources
            )
            series = TaskSeries(
                components.basis, components.series.T, blocks=self._blocks[arm].joined(), **timing
            )
            write_reduction(files[-1], series, self._mask, sources)
        return [*files, *map(sidecar_path, files)]

    def _cleaned(self, run: Run, series: Series) -> Series:
        return cleaned(series, self._confounds[run].keep, self._nuisance[run])

    def _timing(self) -> dict[str, Any]:
        """What both arms share of a ``TaskSeries``."""
        confounds = self._confounds.values()
        evoked = pd.concat(map(self._evoked, self._task.runs)).fillna(0.0)
        return {
            "run_lengths": [int(own.steady.sum()) for own in confounds],
            "trs": [run.tr for run in self._task.runs],
            "evoked": evoked.to_numpy(float),
            "conditions": tuple(evoked.columns),
            "noise": np.array(self._noise),
            "kept": np.concatenate([own.keep[own.steady] for own in confounds]),
            "mean_fd_mm": mean_displacement(confounds) or 0.0,
        }

    def _evoked(self, run: Run) -> pd.DataFrame:
        """Each condition's regressor, cleaned as the data are."""
        events = load_events(run)
        if events is None:
            return pd.DataFrame(index=range(self._confounds[run].keep.sum()))
        found = responses(events, run.frame_times)
        return pd.DataFrame(self._cleaned(run, found.to_numpy(np.float32).T)[:].T, columns=found.columns)
