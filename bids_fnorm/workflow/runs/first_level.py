"""One subject's first-level model of one task, the same in both arms but for the warp."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.blockwise import Series
from bids_fnorm.errors import DataError, listing
from bids_fnorm.formats.files import sidecar_path
from bids_fnorm.formats.images import write_image
from bids_fnorm.grid import unmask
from bids_fnorm.inputs.study import Run
from bids_fnorm.inputs.task_model import Contrast
from bids_fnorm.outputs import names
from bids_fnorm.statistics import glm
from bids_fnorm.statistics.design import Design, Regressor
from bids_fnorm.statistics.estimates import Estimate, Mean, Weighting, maps_of, means, weigh
from bids_fnorm.statistics.units import peak_factors
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.subject_plan import TaskPlan

logger = logging.getLogger(__name__)

_UNITS = {True: "percent of the voxel's mean", False: "the data's own units"}
_SLIGHT_SHARE = 0.2  # of an equal share, below which the log names a run
_ABOUT = {
    "t": "A condition's effect times its EffectToPeak is the height of the response to one event of its median "
    "duration. DegreesOfFreedom is the median over voxels, and z uses each voxel's own",
    "F": "DegreesOfFreedom is the denominator's median over voxels, and z, which is one-sided, uses each voxel's own",
}


class FirstLevel:
    """Fits each run as it comes, then combines the runs by fixed effects."""

    def __init__(self, context: Context, subject: str, task: TaskPlan, mask: np.ndarray) -> None:
        assert task.model
        self._context, self._subject, self._mask = context, subject, mask
        self._task, self._model, self._estimates = task.name, task.model, task.estimates
        self._fits: dict[str, dict[Run, glm.RunFit]] = {arm: {} for arm in names.ARMS}
        self._designs: dict[Run, tuple[Design, np.ndarray] | None] = {}
        self._regressors: dict[Run, dict[str, Regressor]] = {}
        self._lost: list[str] = []
        self._left_out: dict[str, list[str]] = {}  # the contrasts of each run
        self._slight: list[str] = []

    def add(self, run: Run, arm: str, smoothed: Series) -> None:
        """Fit a run's ``smoothed`` series (V, T), if it is modelled."""
        try:
            if run not in self._designs:
                self._designs[run] = self._model.design(run, self._context.cleaning.confounds)
                self._regressors[run] = self._model.regressors(run)
            if (found := self._designs[run]) is None:
                return
            self._fits[arm][run] = glm.fit_run(smoothed, *found)
        except DataError as error:
            raise DataError(f"{run.bold} with {run.events}: {error}") from error
        if arm == "before" and self._fits[arm][run].low_passed:
            logger.warning(
                "%s has been low-pass filtered. It is fitted without whitening, so its z is approximate, and the "
                "effects of brief events are too small. Give unfiltered runs with --derivatives if there are any.",
                run.name,
            )

    def write(self) -> tuple[list[Path], dict[str, Any]]:
        """Write every contrast's maps. Returns the files, and each contrast's stats, by session too, and units."""
        files: list[Path] = []
        stats: dict[str | None, dict[str, list[str]]] = {}
        for session, estimates in self._estimates.items():
            for contrast in self._model.contrasts:
                written: dict[str, Path] = {}
                estimate = estimates.get(contrast.label)
                if estimate and (weighting := self._weigh(contrast, estimate, session is None)):
                    for arm in names.ARMS:
                        written = self._write(contrast, estimate, weighting, arm, session)
                        files += written.values()
                elif estimate or session is None:
                    self._lost.append(contrast.name + f" in the session {session}" * bool(session))
                stats.setdefault(session, {})[contrast.label] = list(written)
        self._warn()
        percent = sorted({fit.percent for fit in self._fits["before"].values()})
        result = {"stats": stats.pop(None, {}), "sessions": stats, "percent": percent}
        return [*files, *map(sidecar_path, files)], result

    def _weigh(self, contrast: Contrast, estimate: Estimate, warn: bool) -> Weighting | None:
        """The runs' weights. The unwarped runs decide, so that the arms differ by the warp alone."""
        fits = {run.name: fit for run, fit in self._fits["before"].items()}
        try:
            weighting = weigh(estimate, fits)
        except DataError as error:
            raise DataError(f"{', '.join(str(run.bold) for run in self._fits['before'])}: {error}") from error
        if not (weighting and warn):
            return weighting
        for part in means(estimate):
            own = weighting if part is estimate else weigh(part, fits)
            shares = {list(fits)[n]: share for n, share in (own.shares or {}).items()} if own else {}
            for name in [name for name in fits if name in part.runs and name not in shares]:
                self._left_out.setdefault(name, []).append(contrast.name)
            slight = {name: share for name, share in shares.items() if share * len(shares) < _SLIGHT_SHARE}
            self._slight += [f"{name} in {contrast.name} ({share:.1%})" for name, share in slight.items()]
        return weighting

    def _warn(self) -> None:
        if self._lost:
            text = "No %s run of sub-%s can estimate the contrast %s."
            logger.warning(text, self._task, self._subject, listing(self._lost, 12))
        if self._left_out:
            runs = (f"{run} ({listing(dict.fromkeys(lost), 6)})" for run, lost in self._left_out.items())
            logger.warning(
                "Runs are left out of the contrasts that they cannot estimate: %s.", listing(runs, 12)
            )
        if self._slight:
            logger.warning(
                "Runs that estimate a contrast poorly have little weight: %s.", listing(self._slight, 6)
            )

    def _write(
        self, contrast: Contrast, estimate: Estimate, weighting: Weighting, arm: str, session: str | None
    ) -> dict[str, Path]:
        context = self._context
        maps = maps_of(weighting, list(self._fits[arm].values()), contrast.test)
        dof = maps.pop("dof")
        sidecar = {
            "Description": f"First-level contrast {arm} the warp, over runs by fixed effects. {_ABOUT[contrast.test]}",
            "Contrast": contrast.name,
            "DegreesOfFreedom": round(float(np.median(dof[dof > 0])), 1) if dof.any() else 0,
            **self._described(contrast, estimate, weighting, arm),
        }
        place = (context.out, self._subject, self._task, contrast.label, arm)
        paths = {stat: names.first_level(*place, stat, session) for stat in maps}
        for stat, values in maps.items():
            write_image(paths[stat], unmask(values, self._mask), context.grid, sidecar)
        return paths

    def _described(
        self, contrast: Contrast, estimate: Estimate, weighting: Weighting, arm: str
    ) -> dict[str, Any]:
        every = list(self._fits[arm].items())
        used = {n: every[n] for n in weighting.matrices}
        weights: Any = {
            run.name: [
                {k: row[c] for k, c in fit.conditions.items() if row[c]}
                for row in weighting.scaled(n).tolist()
            ]
            for n, (run, fit) in used.items()
        }
        weighed = list(dict.fromkeys(name for rows in weights.values() for row in rows for name in row))
        sizes = {n: float(np.abs(weighting.scaled(n)).sum()) for n in used}
        if isinstance(estimate, Mean):
            weights = estimate.rows[0] if contrast.test == "t" else list(estimate.rows)
        runs, fits = zip(*used.values(), strict=True)
        whitened = sorted({"none (low-pass filtered)" if fit.low_passed else "ARMA(1,1)" for fit in fits})
        if contrast.test == "F":
            own: dict[str, Any] = {"NumeratorDegreesOfFreedom": len(weighting.scaled(next(iter(used))))}
        else:
            units = f"{_UNITS[fits[0].percent]} per unit of the regressor"
            own = {"EffectUnits": units, "EffectToPeak": self._peaks(weighed, runs)}
        return {
            "Weights": weights,
            "RunWeights": {
                used[n][0].name: round(size / sum(sizes.values()), 6) for n, size in sizes.items()
            },
            **own,
            "Whitening": ", ".join(whitened),
            "HRF": self._model.hrf,
            "HighPassSeconds": self._model.high_pass_s,
            "SmoothingFWHM": self._context.cleaning.smoothing_fwhm,
            **self._context.sources(*(path for run in runs for path in (run.bold, run.events))),
        }

    def _peaks(self, weighed: list[str], runs: tuple[Run, ...]) -> dict[str, float]:
        """The factor from effect to height, for each of the regressors ``weighed`` that is a response to events."""
        peaks = {}
        for name in weighed:
            own = [self._regressors[run][name] for run in runs if name in self._regressors[run]]
            if (hrf := own[0].hrf) and (
                durations := [one.durations for one in own if one.durations is not None]
            ):
                events = pd.DataFrame({"duration": np.concatenate(durations), "trial_type": name})
                peaks[name] = round(peak_factors(events, hrf.partition(" + ")[0])[name], 6)
        return peaks
