"""The reduce stage: clean each subject's fitted runs, and keep their leading components."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space

from bids_fnorm.blockwise import Mapped, Series, columns
from bids_fnorm.decomposition.compression import Compressed
from bids_fnorm.decomposition.order import mdl_order
from bids_fnorm.decomposition.pca import reduce_series
from bids_fnorm.decomposition.spectra import noise_power
from bids_fnorm.engine.steps import Step
from bids_fnorm.engine.workers import Workers
from bids_fnorm.errors import DataError
from bids_fnorm.formats.spill import Spill
from bids_fnorm.inputs.confounds import Confounds, load_confounds, mean_displacement
from bids_fnorm.inputs.events import load_events
from bids_fnorm.inputs.scans import Sampler, Scan, common_mask
from bids_fnorm.inputs.study import Run
from bids_fnorm.inputs.task_model import TaskModel
from bids_fnorm.registration.resample import resample
from bids_fnorm.smoothing import Smoother
from bids_fnorm.statistics.cleaning import cleaned, equalize, nuisance_basis
from bids_fnorm.statistics.evoked import evoked_basis, further_basis
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting.reduced import Reduced, store_reduced
from bids_fnorm.workflow.plan import Plan, further_key


def reduce(plan: Plan, workers: Workers, subjects: Sequence[str]) -> dict[str, Exception]:
    """Reduce the runs of those ``subjects`` for whom it is not yet done, and return the failures."""
    selected = set(plan.selected)
    pending = [subject for subject in subjects if not plan.records.is_done(plan.reducing(subject))]
    pending.sort(key=lambda subject: subject not in selected)  # other jobs start with their own
    calls = {s: (plan.context, s, plan.study.fitted(s), plan.reducing(s), plan.models) for s in pending}
    return workers.all_locked("Reducing runs", reduce_subject, calls)


def reduce_subject(
    context: Context, subject: str, runs: Sequence[Run], step: Step, models: Mapping[str, TaskModel]
) -> None:
    """Reduce a subject's fitted ``runs``, unless that is done. ``models`` are by task."""
    records = context.records
    with records.lock(step.name, wait=False):
        if records.is_done(step):
            return
        if not runs:
            raise DataError(
                "their fitted runs are no longer in the dataset. Restore them, or add --overwrite."
            )
        records.begin(step)
        scans = [Scan(run) for run in runs]
        confounds = [load_confounds(s.run, context.cleaning.confounds).within(s.run.fitted) for s in scans]
        models = {task: model for task, model in models.items() if further_key(task) in step.inputs}
        reduced, smoothed, measures = _cleaned(context, scans, confounds, models)
        components = reduce_series(smoothed.T, context.fitting.stored_order).whitened.T
        means = [resample(scan.mean, scan.grid, context.grid, interpolation="linear") for scan in scans]
        files = store_reduced(context, subject, reduced, components, np.mean(means, axis=0))
        records.finish(step, files, _measures(scans, confounds) | measures)


def _cleaned(
    context: Context, scans: Sequence[Scan], confounds: Sequence[Confounds], models: Mapping[str, TaskModel]
) -> tuple[Reduced, np.ndarray, dict[str, Any]]:
    """The runs, a smoothed copy (V, K) of their series, and what later steps need to know of them."""
    mask = common_mask(scans, context.grid)
    smoother = context.smoother(mask)
    guide = partial(_smoothed, context, smoother)
    halves = [Compressed(context.fitting.stored_order, guide) for _ in range(2)]
    rows: list[list[np.ndarray]] = [[], []]
    orders, noise, freedom, pooled = [], [], 0, set()
    for number, (scan, own) in enumerate(zip(scans, confounds, strict=True)):
        run, volumes = scan.run, np.flatnonzero(own.keep)
        nuisance, told_apart = _nuisance(run, own, models.get(run.task))
        if not told_apart:
            pooled.add(run.task)
        series = _series(context, scan, mask, own.keep, nuisance)
        noise.append(noise_power(series, mask, volumes, run.tr))
        freedom += len(volumes) - nuisance.shape[1]
        if context.fitting.n_components == "mdl":
            orders.append(_order(guide(series), nuisance, mask))
        about = np.column_stack([np.full(len(volumes), number), volumes, _movements(own)])
        middle = series.shape[1] // 2
        for half, part in enumerate((slice(middle), slice(middle, None))):
            halves[half].append(columns(series, part))
            rows[half].append(about[part])
        del series
    kept, split = np.hstack([half.series for half in halves]), halves[0].basis.shape[1]
    basis, about = block_diag(*(half.basis for half in halves)), np.vstack(rows[0] + rows[1])
    del halves
    runs, volumes = about[:, :2].astype(int).T
    trs = np.array([scan.run.tr for scan in scans])
    reduced = Reduced(mask, kept, split, basis, about[:, 2:], runs, volumes, trs, np.array(noise))
    found = {
        "freedom": freedom,
        "order": max(orders, default=None),
        "pooled_tasks": sorted(pooled),
        "eventless": any(not (scan.run.is_rest or scan.run.events) for scan in scans),
    }
    return reduced, smoother(kept), found


def _nuisance(run: Run, confounds: Confounds, model: TaskModel | None) -> tuple[np.ndarray, bool]:
    """A basis (kept, R) of all that the fit must not see, and whether it holds each condition's own response."""
    regressors, told_apart = confounds.with_drift(run.tr), True
    if (events := load_events(run)) is not None:
        times = run.frame_times[: run.fitted.stop]
        evoked, told_apart = evoked_basis(events, times, confounds.freedom(run.tr))
        regressors = np.hstack([regressors, evoked])
        if model:
            room = 2 * confounds.freedom(run.tr) / 3 - evoked.shape[1]
            further = further_basis(model.further_regressors(run)[: run.fitted.stop], times, max(room, 0))
            told_apart &= further is not None
            regressors = regressors if further is None else np.hstack([regressors, further])
    return nuisance_basis(regressors, confounds.keep), told_apart


def _series(context: Context, scan: Scan, mask: np.ndarray, keep: np.ndarray, nuisance: np.ndarray) -> Spill:
    """The fitted volumes to ``keep`` (V, T), cleaned and with unit variance."""
    folder, sampler = context.records.work, Sampler(scan, context.grid, mask)
    raw = Spill((int(mask.sum()), scan.run.header.volumes), folder)
    for chunk in scan.chunks():
        raw.append(sampler(chunk))
    fitted = columns(scan.as_acquired(raw), slice(scan.run.fitted.stop))
    return Spill.of(Mapped(equalize, cleaned(fitted, keep, nuisance)), folder)


def _smoothed(context: Context, smoother: Smoother, series: Series) -> Spill:
    smoothed = Spill(series.shape, context.records.work)
    for chunk in Spill.of(series, context.records.work).chunks():
        smoothed.append(smoother(chunk))
    return smoothed


def _order(smoothed: Spill, nuisance: np.ndarray, mask: np.ndarray) -> int:
    """The order by MDL, in the dimensions that the ``nuisance`` (T, R) leaves."""
    free = null_space(nuisance.T).astype(np.float32)
    return mdl_order(Mapped(lambda block: block @ free, smoothed), mask)


def _movements(confounds: Confounds) -> np.ndarray:
    """Framewise displacement and the next volume's, (kept, 2): what regressing out positions leaves in."""
    if confounds.fd is None:
        return np.zeros((int(confounds.keep.sum()), 2))
    return np.column_stack([confounds.fd, np.append(confounds.fd[1:], 0)])[confounds.keep]


def _measures(scans: Sequence[Scan], confounds: Sequence[Confounds]) -> dict[str, object]:
    seconds = sum(own.keep.sum() * scan.run.tr for scan, own in zip(scans, confounds, strict=True))
    return {
        "runs": [scan.run.name for scan in scans],
        "rest_volumes": sum(int(own.keep.sum()) for own in confounds),
        "rest_minutes": seconds / 60,
        "rest_censored": sum(int((own.steady & ~own.keep).sum()) for own in confounds),
        "mean_fd_mm": mean_displacement(confounds),
        "centred": any(scan.centred for scan in scans),
    }
