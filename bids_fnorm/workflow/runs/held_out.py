"""What the verdict rests on: a subject's networks in volumes that no fit saw, and their evoked responses."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.blockwise import Mapped, Series, columns, times
from bids_fnorm.decomposition.subject_maps import network_maps
from bids_fnorm.formats.images import write_image
from bids_fnorm.formats.spill import Spill
from bids_fnorm.grid import unmask
from bids_fnorm.inputs.confounds import Confounds, load_confounds
from bids_fnorm.inputs.events import load_events
from bids_fnorm.inputs.study import Run
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template
from bids_fnorm.statistics.cleaning import cleaned, equalize, nuisance_basis
from bids_fnorm.statistics.evoked import evoked_basis, responses
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.subject_plan import TaskPlan

_MOST_CONDITIONS = 24  # more are too noisy to score one by one
_POOLED = "all events"
_LEAST_RESPONSE = 0.05  # of the run's strongest regressor; less is a response that the run hardly shows


class HeldOutMaps:
    """Gathers one subject's unwarped, unsmoothed maps of one task, within ``mask`` (X, Y, Z)."""

    def __init__(
        self, context: Context, subject: str, task: TaskPlan, mask: np.ndarray, template: Template
    ) -> None:
        self._context, self._place, self._mask, self._template = (
            context,
            (context.out, subject, task.name),
            mask,
            template,
        )
        self._sources = context.sources(*(run.bold for run in task.runs))
        self._events = {run: events for run in task.runs if (events := load_events(run)) is not None}
        conditions = {name for events in self._events.values() for name in events["trial_type"]}
        if len(conditions) > _MOST_CONDITIONS or not all(map(self._kept_from_the_fit, self._events)):
            self._events = {run: events.assign(trial_type=_POOLED) for run, events in self._events.items()}
        self._networks, self._volumes = np.zeros((mask.sum(), template.usable.sum()), np.float32), 0
        self._evoked: dict[str, np.ndarray] = {}
        self._precision: dict[str, float] = {}

    def add(self, run: Run, series: Series) -> None:
        """Take a run's ``series`` (V, T)."""
        confounds = load_confounds(run, self._context.cleaning.confounds)
        if run.held_out:
            # Cleaned on its own, or the regression would carry fitted volumes into it.
            own = confounds.within(run.held_out)
            basis = nuisance_basis(own.with_drift(run.tr), own.keep)
            clean = Mapped(
                equalize, cleaned(columns(series, slice(run.held_out.start, None)), own.keep, basis)
            )
            held = Spill.of(clean, self._context.records.work)
            maps = network_maps(held, self._template.networks[self._mask], artefacts=self._template.artefacts)
            self._networks += maps[:, self._template.usable] * len(basis)
            self._volumes += len(basis)
        if run in self._events:
            self._add_evoked(series, responses(self._events[run], run.frame_times), confounds, run.tr)

    def write(self) -> list[Path]:
        """Write what there is, and return the images."""
        found: dict[Path, tuple[np.ndarray, dict[str, Any]]] = {}
        if self._volumes:
            listed = self._template.table["component"][self._template.usable].tolist()
            about = {"Description": "Networks in the held-out volumes, before the warp", "Components": listed}
            found[names.held_out_networks(*self._place)] = self._networks.T / self._volumes, about
        if conditions := sorted(self._evoked):
            about = {
                "Description": "Each condition's unsmoothed response, before the warp",
                "Conditions": conditions,
            }
            effects = [self._evoked[name] / self._precision[name] for name in conditions]
            found[names.evoked_responses(*self._place)] = np.array(effects), about
        for path, (maps, about) in found.items():
            write_image(path, unmask(maps, self._mask), self._context.grid, about | self._sources)
        return list(found)

    def _kept_from_the_fit(self, run: Run) -> bool:
        """Whether each condition's own response was, or only their mean."""
        if not run.fitted:
            return True
        freedom = load_confounds(run, self._context.cleaning.confounds).within(run.fitted).freedom(run.tr)
        return evoked_basis(self._events[run], run.frame_times[: run.fitted.stop], freedom)[1]

    def _add_evoked(self, series: Series, regressors: pd.DataFrame, confounds: Confounds, tr: float) -> None:
        """Least squares, with runs weighted by their precision. A fit to these runs had these responses removed."""
        basis = nuisance_basis(confounds.with_drift(tr), confounds.keep)
        design = cleaned(regressors.to_numpy(np.float32).T, confounds.keep, basis)[:].astype(float)
        sizes = np.linalg.norm(design, axis=1)
        shown = sizes > _LEAST_RESPONSE * sizes.max()
        solver = np.linalg.pinv(design[shown], 1e-2)
        # The solver is blind to all that was cleaned out of the design.
        effects = times(cleaned(series, confounds.keep, basis[:, :0]), solver)
        for name, effect, variance in zip(
            regressors.columns[shown], effects.T, np.square(solver).sum(axis=0), strict=True
        ):
            self._evoked[name] = self._evoked.get(name, 0) + effect / variance
            self._precision[name] = self._precision.get(name, 0) + 1 / variance
