"""What the group level needs of a subject's runs of one task, so that it never reads them again."""

from pathlib import Path

import numpy as np
import pandas as pd

from bids_fnorm.dataset import names
from bids_fnorm.dataset.confounds import load_confounds
from bids_fnorm.dataset.events import load_events
from bids_fnorm.dataset.files import sidecar_path, write_arrays, write_json
from bids_fnorm.dataset.images import write_image
from bids_fnorm.dataset.study import Run
from bids_fnorm.dataset.template import Template
from bids_fnorm.decomposition.compression import Compressed, packed
from bids_fnorm.decomposition.subject_maps import network_maps
from bids_fnorm.grid import unmask
from bids_fnorm.stages.control.plan import Context, TaskPlan, subject_order
from bids_fnorm.statistics.cleaning import cleaned, equalize, nuisance_basis
from bids_fnorm.statistics.design import build_design


class TaskDigest:
    """Gathers the held-out network maps, and each arm's mean image and leading components."""

    def __init__(
        self, context: Context, subject: str, task: TaskPlan, mask: np.ndarray, template: Template
    ) -> None:
        self._context, self._subject, self._task, self._mask = context, subject, task, mask
        self._networks, self._usable = template.networks[mask], template.usable
        self._order = subject_order(context.settings, len(template.table))
        self._confounds = {run: load_confounds(run, context.settings.confounds) for run in task.runs}
        self._held_out = np.zeros((len(self._networks), self._usable.sum()), np.float32)
        self._components = {arm: Compressed(3 * self._order) for arm in names.ARMS}
        self._means = {arm: np.zeros(mask.shape, np.float32) for arm in names.ARMS}
        self._listed = template.table["component"][self._usable].tolist()

    def add_held_out(self, run: Run, series: np.ndarray) -> None:
        """Map the networks in a run's unwarped, unsmoothed ``series`` (V, T)."""
        keep = self._confounds[run].keep
        maps = network_maps(equalize(cleaned(series, keep, self._nuisance(run, keep))), self._networks)
        self._held_out += maps[:, self._usable] * (
            keep.sum() / sum(own.keep.sum() for own in self._confounds.values())
        )

    def add(self, run: Run, arm: str, smoothed: np.ndarray, mean: np.ndarray) -> None:
        """Take an arm's ``smoothed`` series (V, T) and ``mean`` (X, Y, Z). Time courses need every steady volume."""
        steady = self._confounds[run].steady
        self._components[arm].append(cleaned(smoothed, steady, self._nuisance(run, steady)))
        self._means[arm] += mean / len(self._task.runs)

    def write(self) -> list[Path]:
        """Write it all, and return the files."""
        context, runs = self._context, self._task.runs
        place = (context.out, self._subject, self._task.name)
        sources = context.sources(*(run.bold for run in runs))
        files = [names.analysis_mask(*place), names.held_out_networks(*place)]
        about = {"Description": "Brain in all runs of the task; it serves both arms", "Type": "Brain"}
        write_image(files[0], self._mask, context.grid, about | sources)
        networks = {"Description": "Networks in these runs, before the warp", "Components": self._listed}
        write_image(files[1], unmask(self._held_out.T, self._mask), context.grid, networks | sources)
        evoked = self._evoked()
        for arm, components in self._components.items():
            files += [names.mean_image(*place, arm), names.task_reduction(*place, arm)]
            write_image(
                files[-2], self._means[arm], context.grid, {"Description": f"Mean {arm} the warp"} | sources
            )
            components.shrink(self._order)
            write_arrays(
                files[-1],
                mask=self._mask,
                **packed(components.parts[0]),
                courses=components.basis,
                run_lengths=[int(self._confounds[run].steady.sum()) for run in runs],
                trs=[run.tr for run in runs],
                evoked=evoked.to_numpy(float),
                conditions=np.array(evoked.columns, str),
            )
            write_json(
                sidecar_path(files[-1]),
                {"Description": "Leading components, for group ICA", "FormatVersion": 1} | sources,
            )
        return [*files, *map(sidecar_path, files)]

    def _nuisance(self, run: Run, keep: np.ndarray) -> np.ndarray:
        return nuisance_basis(self._confounds[run].with_drift(run.tr), keep)

    def _evoked(self) -> pd.DataFrame:
        """Each condition's regressor over all steady volumes, cleaned as the data are."""
        parts = []
        for run in self._task.runs:
            steady, events = self._confounds[run].steady, load_events(run)
            parts.append(pd.DataFrame(index=range(steady.sum())))
            if events is not None and len(events):
                design = build_design(events, run.frame_times, high_pass_s=None)
                responses = design.matrix[:, list(design.conditions.values())].T.astype(np.float32)
                parts[-1] = pd.DataFrame(
                    cleaned(responses, steady, self._nuisance(run, steady)).T, columns=list(design.conditions)
                )
        return pd.concat(parts).fillna(0.0)
