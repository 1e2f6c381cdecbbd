"""The default method's template: the members' mean maps, sharpened by aligning them twice.

Each member is fitted to the mean of the others, so that nobody is aligned with their own noise.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import read_arrays
from bids_fnorm.grid import Grid, voxel_indices
from bids_fnorm.registration import tuning
from bids_fnorm.registration.diffeo import Pair, fit_diffeo
from bids_fnorm.registration.fit_grid import FIT_VOXEL_MM, FitGrid
from bids_fnorm.registration.interpolation import sample
from bids_fnorm.registration.noise import denoised, signal_shares
from bids_fnorm.registration.velocity import Basis, Prior
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting import scratch
from bids_fnorm.workflow.fitting.members import Alignment, keep_fit, tuning_members
from bids_fnorm.workflow.fitting.reduced import reduced_file

_FIRST_PRIOR = Prior(weight=2.0)
_STEPS = 3
_LAST_ROUND = 2
_TUNING_VOXEL_MM = 4.0  # the priors are in millimetres, and differ only in waves of four such voxels or more


def align_members(
    context: Context, workers: Workers, members: list[str], mask: np.ndarray, table: pd.DataFrame
) -> Alignment:
    """Fit every member, with the regularization given or else chosen by cross-validation."""
    asked, chosen = context.fitting.regularization, table["chosen"].to_numpy(bool)
    prior: Prior | None = Prior(asked) if isinstance(asked, float) else _FIRST_PRIOR
    fit = FitGrid(context.grid, mask)

    def averaged(
        what: str, round_: int, work: Callable[..., None], *arguments: object
    ) -> tuple[np.ndarray, np.ndarray]:
        done = workers.each(what, work, {s: (context, fit, s, *arguments) for s in members})
        results = (scratch.get(context, f"round{round_}-{s}") for s, _ in done)
        return _average(context, results, fit.mask(mask), fit.grid)

    target, shared_mm = averaged("Averaging maps", 0, _unwarped, chosen)
    averaged("Fitting first warps", 1, _fitted, prior, 1, [])
    curve, tuned = None, tuning_members(context, members) if asked == "auto" else []
    if tuned:
        prior, curve = _cross_validate(context, fit, workers, tuned, chosen)
    if prior is None:
        for subject in members:
            keep_fit(context, subject, np.zeros((*mask.shape, 3)))
    else:
        target, shared_mm = averaged("Fitting final warps", _LAST_ROUND, _fitted, prior, _LAST_ROUND, tuned)
    described = {"Weight": prior.weight if prior else None, "LengthMM": prior.length_mm if prior else None}
    described["VoxelMM"] = FIT_VOXEL_MM
    return Alignment(fit.fine(target), fit.fine(shared_mm, is_field=True), described, curve)


def _average(
    context: Context, results: Iterable[dict[str, np.ndarray]], mask: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The denoised mean of the members' aligned maps, and their mean field; kept for the next round too."""
    sums, counts, fields = [np.zeros(1, np.float32)] * 2, [0, 0], np.zeros(1)
    for index, result in enumerate(results):
        sums[index % 2] = sums[index % 2] + result["maps"]
        counts[index % 2] += 1
        fields = fields + result["field_mm"]
    count, total = sum(counts), sums[0] + sums[1]
    # Two halves of the cohort differ by noise alone; this has as much of it as the mean has.
    noise = (sums[0] / counts[0] - sums[1] / counts[1]) * np.float32(np.sqrt(counts[0] * counts[1]) / count)
    shares = signal_shares(total / count, noise, mask, grid)
    scratch.put(context, "cohort", total=total, count=np.array(count), shares=shares, mask=mask)
    return denoised(total / count, shares, grid), (fields / count).astype(np.float32)


def _cross_validate(
    context: Context, fit: FitGrid, workers: Workers, tuned: list[str], chosen: np.ndarray
) -> tuple[Prior | None, pd.DataFrame]:
    calls = {s: (context, fit, s, chosen, turn) for turn, s in enumerate(tuned)}
    curve = tuning.choose(np.array([gains for _, gains in workers.each("Cross-validating", _gains, calls)]))
    table = pd.DataFrame(
        {
            "regularization": [prior.weight for prior in tuning.PRIORS],
            "length_mm": [prior.length_mm for prior in tuning.PRIORS],
            "gain": curve.gain,
            "error": curve.error,
        }
    )
    return tuning.best_prior(curve), table


def _unwarped(context: Context, fit: FitGrid, subject: str, chosen: np.ndarray) -> None:
    own = read_arrays(reduced_file(context, subject, "maps"))
    maps = fit.faded(own["whole"].compress(chosen, axis=1), own["mask"])
    field_mm = np.zeros((*fit.grid.shape, 3), np.float32)
    scratch.put(context, f"round0-{subject}", maps=maps, field_mm=field_mm, mask=fit.mask(own["mask"]))


def _target(context: Context, aligned: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
    """The denoised mean "maps" of the members other than the one with these ``aligned`` maps, and their "mask"."""
    cohort = scratch.get(context, "cohort")
    others = (cohort["total"] - aligned) / np.float32(cohort["count"] - 1)
    return {"maps": denoised(others, cohort["shares"], grid), "mask": cohort["mask"]}


def _fitted(
    context: Context, fit: FitGrid, subject: str, prior: Prior, round_: int, tuned: list[str]
) -> None:
    """Each round has its own file: a call repeated after its worker died must find the same inputs.

    Those who have just been ``tuned`` on have their target already.
    """
    grid, own = fit.grid, scratch.get(context, f"round0-{subject}")
    last = scratch.get(context, f"round{round_ - 1}-{subject}") if round_ > 1 else own
    target = (
        scratch.get(context, f"target-{subject}")
        if subject in tuned
        else _target(context, last["maps"], grid)
    )
    pair = Pair(own["maps"], own["mask"], target["maps"], target["mask"], grid)
    field_mm = fit_diffeo(pair, prior, last["field_mm"], _STEPS)
    if round_ == _LAST_ROUND:
        keep_fit(context, subject, fit.fine(field_mm, is_field=True))
    basis, voxels = Basis(grid), voxel_indices(grid.shape)
    aligned = sample(own["maps"], basis.flow(basis.coefficients(field_mm), voxels))
    scratch.put(context, f"round{round_}-{subject}", maps=aligned, field_mm=field_mm)


def _gains(context: Context, fit: FitGrid, subject: str, chosen: np.ndarray, turn: int) -> np.ndarray:
    own = scratch.get(context, f"halves-{subject}")
    target = _target(context, scratch.get(context, f"round1-{subject}")["maps"], fit.grid)
    scratch.put(context, f"target-{subject}", **target)
    trial = FitGrid(fit.grid, target["mask"], _TUNING_VOXEL_MM)
    shared = (
        trial.mask(fit.mask(own["mask"])),
        trial.coarse(target["maps"]),
        trial.mask(target["mask"]),
        trial.grid,
    )
    pairs = [
        Pair(trial.coarse(fit.faded(half.compress(chosen, axis=1), own["mask"])), *shared)
        for half in own["halves"]
    ]
    return tuning.diffeo_gains(pairs[turn % 2], pairs[1 - turn % 2], fold=turn)
