"""The papers' templates: one network, several fused, or the mean EPI, with a cosine fit for each member."""

import numpy as np
import pandas as pd

from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import read_arrays
from bids_fnorm.grid import unmask
from bids_fnorm.registration import tuning
from bids_fnorm.registration.dct import DctSettings, fit_dct
from bids_fnorm.registration.diffeo import Pair
from bids_fnorm.registration.fusion import fuse
from bids_fnorm.registration.noise import faded
from bids_fnorm.registration.warp import Warp
from bids_fnorm.smoothing import smooth
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting import scratch
from bids_fnorm.workflow.fitting.members import Alignment, keep_fit, kept_fit, tuning_members
from bids_fnorm.workflow.fitting.reduced import reduced_file


def align_members(
    context: Context, workers: Workers, members: list[str], mask: np.ndarray, table: pd.DataFrame
) -> Alignment:
    """Fit every member, with the weight given or else chosen by cross-validation."""
    chosen, usable = table["chosen"].to_numpy(bool), table["usable"].to_numpy(bool)
    maps, epi = np.zeros((*mask.shape, len(table)), np.float32), np.zeros(mask.shape, np.float32)
    for subject in members:
        maps += _whole_maps(context, subject)
        epi += _mean_epi(context, subject)
    target = _target(context, maps[..., chosen] / len(members), epi / len(members))
    scratch.put(context, "cohort", maps=maps, epi=epi, count=np.array(len(members)), mask=mask)
    scratch.put(context, "target", target=target)

    asked, curve = context.fitting.regularization, None
    weight = asked if isinstance(asked, float) else None
    if asked == "auto":
        calls = {
            s: (context, s, chosen, usable, turn) for turn, s in enumerate(tuning_members(context, members))
        }
        found = tuning.choose(
            np.array([gains for _, gains in workers.each("Cross-validating", _gains, calls)])
        )
        curve = pd.DataFrame({"regularization": tuning.DCT_WEIGHTS, "gain": found.gain, "error": found.error})
        weight = None if found.best is None else tuning.DCT_WEIGHTS[found.best]
    total = np.zeros((*mask.shape, 3))
    for subject, _ in workers.each(
        "Fitting warps", _fitted, {s: (context, s, chosen, weight) for s in members}
    ):
        total += kept_fit(context, subject)
    shared_mm = (total / len(members)).astype(np.float32)
    return Alignment(target[..., None], shared_mm, {"Weight": weight, "LengthMM": None}, curve)


def fit_subject(context: Context, subject: str, maps: np.ndarray, target: np.ndarray, weight: float) -> Warp:
    """The fit of a subject with these chosen ``maps`` (X, Y, Z, C) to ``target`` (X, Y, Z)."""
    fitting = context.fitting
    source = _mean_epi(context, subject) if fitting.method == "sst" else _one_image(context, maps)
    assert fitting.dct_basis and fitting.dct_penalty and fitting.dct_iterations
    options = DctSettings(fitting.dct_basis, fitting.dct_penalty, weight, fitting.dct_iterations)
    return fit_dct(source, target, context.grid, options)


def _one_image(context: Context, maps: np.ndarray) -> np.ndarray:
    return fuse(maps, context.grid) if context.fitting.method == "mfnorm" else maps[..., 0]


def _target(context: Context, maps: np.ndarray, epi: np.ndarray) -> np.ndarray:
    if context.fitting.method == "sst":  # as smooth as the sources will be, like SPM's own EPI template
        return smooth(epi, DctSettings().source_fwhm_mm, context.grid.voxel_mm)
    return _one_image(context, maps)


def _mean_epi(context: Context, subject: str) -> np.ndarray:
    """A subject's mean image, scaled to 1 in the brain."""
    stored = read_arrays(reduced_file(context, subject, "mean"))
    return stored["mean"] / (np.abs(stored["mean"][stored["mask"]]).mean() + 1e-30)


def _whole_maps(context: Context, subject: str) -> np.ndarray:
    own = read_arrays(reduced_file(context, subject, "maps"))
    return unmask(own["whole"].T, own["mask"])


def _fitted(context: Context, subject: str, chosen: np.ndarray, weight: float | None) -> None:
    warp = Warp.identity(context.grid)
    if weight is not None:
        maps, target = _whole_maps(context, subject)[..., chosen], scratch.get(context, "target")["target"]
        warp = fit_subject(context, subject, maps, target, weight)
    keep_fit(context, subject, warp.displacement_mm)


def _gains(context: Context, subject: str, chosen: np.ndarray, usable: np.ndarray, turn: int) -> np.ndarray:
    """Fit on one half of the runs, to the other members' template, and predict all networks in the other."""
    grid, cohort, own = (
        context.grid,
        scratch.get(context, "cohort"),
        scratch.get(context, f"halves-{subject}"),
    )
    others, mask = int(cohort["count"]) - 1, cohort["mask"]
    maps = (cohort["maps"] - _whole_maps(context, subject)) / others
    target = _target(context, maps[..., chosen], (cohort["epi"] - _mean_epi(context, subject)) / others)
    training, testing = own["halves"][turn % 2], own["halves"][1 - turn % 2]
    expected = faded(maps[mask][:, usable], mask, grid)
    held_out = tuning.HeldOut(
        Pair(faded(testing[:, usable], own["mask"], grid), own["mask"], expected, mask, grid)
    )
    source = unmask(training[:, chosen].T, own["mask"])
    return np.array(
        [held_out.gain_of(fit_subject(context, subject, source, target, w)) for w in tuning.DCT_WEIGHTS]
    )
