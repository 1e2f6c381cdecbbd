"""What events evoke: the canonical responses, and a basis wide enough to take it all out."""

import numpy as np
import pandas as pd

from bids_fnorm.statistics.design import build_design

# Three copies of the response, this far apart, add up to one that is up to 2.5 s early or late, or wider.
_SHIFTS_S = (0.0, -2.0, 2.0)


def responses(events: pd.DataFrame, frame_times: np.ndarray) -> pd.DataFrame:
    """Each condition's canonical response (T, K), under its name."""
    design = build_design(events, frame_times, high_pass_s=None)
    return pd.DataFrame(design.matrix[:, : len(design.conditions)], columns=list(design.conditions))


def evoked_basis(events: pd.DataFrame, frame_times: np.ndarray, freedom: int) -> tuple[np.ndarray, bool]:
    """Regressors (T, E) for all that ``events`` evoke, and whether they tell every condition apart.

    Each condition gets its own timing if that takes at most half of the degrees of ``freedom``. Failing
    that they share their timing, and at last their size too.
    """
    shifted = [responses(events, frame_times - shift).to_numpy() for shift in _SHIFTS_S]
    # Against its own height: beside long blocks, a regressor of very brief events is tiny but no less present.
    present = np.ptp(shifted[0], axis=0) > 1e-3 * build_design(events, frame_times, high_pass_s=None).heights
    pooled = np.column_stack([own.sum(axis=1) for own in shifted])
    if len(shifted) * present.sum() <= freedom / 2 or present.sum() <= 1:
        return np.hstack([own[:, present] for own in shifted]), True
    if present.sum() + len(shifted) <= 2 * freedom / 3:
        return np.hstack([shifted[0][:, present], pooled]), True
    return pooled, False


def further_basis(regressors: np.ndarray, frame_times: np.ndarray, room: float) -> np.ndarray | None:
    """A basis (T, E) for a model's further ``regressors`` (T, M), or None if they outnumber the ``room``.

    Each gets its own timing if that takes at most half the room.
    """
    varied = regressors[:, np.ptp(regressors, axis=0) > 0]
    if varied.shape[1] > room:
        return None
    shifts = _SHIFTS_S if len(_SHIFTS_S) * varied.shape[1] <= room / 2 else _SHIFTS_S[:1]
    scaled = (varied - varied.mean(axis=0)) / varied.std(axis=0)
    copies = [np.interp(frame_times - shift, frame_times, column) for shift in shifts for column in scaled.T]
    return np.column_stack([varied[:, :0], *copies])
