"""First-level design matrices.

Responses are read off the integrated haemodynamic response, so onsets are not rounded to a grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, UsageError
from bids_fnorm.statistics.cleaning import HIGH_PASS_S, drift_cosines

# Difference of two gamma densities: delay of the peak and of the undershoot (s), dispersion (s), their ratio.
HRFS = {"spm": (6.0, 16.0, 1.0, 1 / 6), "glover": (6.0, 12.0, 0.9, 0.48)}
_LAGS_S = np.linspace(0, 32, 3201)
_TIME_TO_PEAK_S = 5.0
_WIDENING_S = 0.01  # the step in dispersion over which its derivative is taken


@dataclass(frozen=True, eq=False)
class Regressor:
    """A column (T,) that contrasts may weigh. All the rest is set only for a response to events.

    ``latency`` (T,) is its temporal derivative, and ``height`` how high it rises, scanned or not.
    ``companions`` (T,) enter the model with it, under the names "derivative" and "dispersion".
    """

    values: np.ndarray
    latency: np.ndarray | None = None
    height: float = 0.0
    companions: Mapping[str, np.ndarray] = field(default_factory=dict)
    hrf: str | None = None
    durations: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """One run's model. Of the ``columns`` of ``matrix`` (T, P), contrasts weigh the first K, the conditions.

    ``conditions`` maps each name to its column, ``latency`` (T, K) holds
    the conditions' temporal derivatives whether or not they are in ``matrix``, ``nuisance`` (T, N) is the
    confounds, drifts and constant, and ``heights`` (K,) is how high each response rises, scanned or not.
    """

    matrix: np.ndarray
    conditions: dict[str, int]
    latency: np.ndarray
    nuisance: np.ndarray
    heights: np.ndarray
    columns: tuple[str, ...] = ()


def build_design(
    events: pd.DataFrame,
    frame_times: np.ndarray,
    confounds: np.ndarray | None = None,
    high_pass_s: float | None = HIGH_PASS_S,
    hrf: str = "spm",
    derivatives: bool = False,
) -> Design:
    """Model ``events`` (onset, duration, trial_type; seconds) at ``frame_times`` (T,), StartTime + n TR.

    Give every volume, censored or not. ``confounds`` are (T, R).
    ``derivatives`` adds each condition's temporal derivative to the model.
    """
    if hrf not in HRFS:
        raise UsageError(f"The haemodynamic response {hrf!r} is unknown. Use one of: {', '.join(HRFS)}.")
    times = np.asarray(frame_times, float)
    regressors = condition_regressors(events, times, hrf + " + derivative" * derivatives)
    return design_of(regressors, times, confounds, high_pass_s)


def condition_regressors(events: pd.DataFrame, times: np.ndarray, hrf: str) -> dict[str, Regressor]:
    """The response at ``times`` (T,) to each trial_type of ``events``."""
    kinds = np.array([str(kind) for kind in events["trial_type"]], object)
    timing = np.array([events["onset"], events["duration"]], float)
    if not np.isfinite(timing).all():
        raise DataError("Onsets and durations must be finite. Fill in or remove the others.")
    return {name: convolved(times, timing, (kinds == name).astype(float), hrf) for name in sorted(set(kinds))}


def convolved(times: np.ndarray, timing: np.ndarray, amplitudes: np.ndarray, hrf: str) -> Regressor:
    """The response at ``times`` (T,) to events with ``timing`` (2, N), onsets and durations in seconds.

    A long block levels off at its amplitude; an event of zero duration has the area of one that lasts a
    second, as in SPM. ``hrf`` is one of ``HRFS``, and may go on with " + derivative" and " + dispersion".
    """
    shape, *more = hrf.split(" + ")
    onsets, durations = timing[:, amplitudes != 0]
    events = (onsets, durations, amplitudes[amplitudes != 0])
    values = _response(times, *events, shape)
    latency = _apart(values - _response(times - 1, *events, shape), values)
    companions = {"derivative": latency} if "derivative" in more else {}
    if "dispersion" in more:
        change = (values - _response(times, *events, shape, _WIDENING_S)) / _WIDENING_S
        companions["dispersion"] = _apart(change, values, *companions.values())
    height = np.abs(_response(onsets + _TIME_TO_PEAK_S, *events, shape)).max(initial=0)
    return Regressor(values, latency, float(height), companions, hrf, durations)


def sampled(times: np.ndarray, timing: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The events' mean amplitude (T,) over the TR about each of ``times``, without a response."""
    (onsets, durations), tr = timing, _spacing(times)
    starts = times[:, None] - tr / 2
    covered = (np.minimum(starts + tr, onsets + durations) - np.maximum(starts, onsets)).clip(0)
    instants = (durations == 0) & (starts <= onsets) & (onsets < starts + tr)
    return (covered + instants) @ amplitudes / tr


def volume_timing(times: np.ndarray) -> np.ndarray:
    """Each volume as an event (2, T) that lasts the TR about its time."""
    return np.array([times - _spacing(times) / 2, np.full(len(times), _spacing(times))])


def design_of(
    regressors: Mapping[str, Regressor],
    times: np.ndarray,
    confounds: np.ndarray | None = None,
    high_pass_s: float | None = HIGH_PASS_S,
    confound_names: Sequence[str] = (),
) -> Design:
    """The design of ``regressors`` at ``times`` (T,), with ``confounds`` (T, R), drifts and a constant."""
    confounds = np.empty((len(times), 0)) if confounds is None else np.asarray(confounds, float)
    if len(confounds) != len(times):
        raise DataError(f"There are {len(confounds)} rows of confounds for {len(times)} volumes.")
    if not np.isfinite(confounds).all():
        raise DataError("Confounds must be finite. Fill in or remove the others.")

    def stacked(columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.column_stack([np.empty((len(times), 0)), *columns])

    def companions(kind: str) -> dict[str, np.ndarray]:
        return {
            f"{n}_{kind}": one.companions[kind] for n, one in regressors.items() if kind in one.companions
        }

    tested, flat = list(regressors.values()), np.zeros(len(times))
    derivatives, dispersions = companions("derivative"), companions("dispersion")
    drifts = drift_cosines(len(times), _spacing(times), high_pass_s)
    nuisance = stacked([*dispersions.values(), confounds, drifts, flat + 1])
    return Design(
        matrix=stacked([*(one.values for one in tested), *derivatives.values(), nuisance]),
        conditions={name: column for column, name in enumerate(regressors)},
        latency=stacked([flat if one.latency is None else one.latency for one in tested]),
        nuisance=nuisance,
        heights=np.array([one.height for one in tested]),
        columns=(
            *regressors,
            *derivatives,
            *dispersions,
            *(confound_names or (f"confound_{n + 1}" for n in range(confounds.shape[1]))),
            *(f"drift_{n + 1}" for n in range(drifts.shape[1])),
            "constant",
        ),
    )


def _spacing(times: np.ndarray) -> float:
    return np.ptp(times) / max(len(times) - 1, 1)


def _apart(column: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """``column`` made orthogonal to ``others``, which are so to each other."""
    for other in others:
        column = column - other * (column @ other) / (other @ other or 1)
    return column


def _response(
    times: np.ndarray,
    onsets: np.ndarray,
    durations: np.ndarray,
    amplitudes: np.ndarray,
    hrf: str,
    widening_s: float = 0.0,
) -> np.ndarray:
    impulse, step = _tabulated(hrf, widening_s)
    lags, brief = times[:, None] - onsets, durations == 0
    blocks = np.interp(lags, _LAGS_S, step) - np.interp(lags - durations, _LAGS_S, step)
    instants = np.interp(lags[:, brief], _LAGS_S, impulse, left=0, right=0)
    return (blocks * amplitudes).sum(1) + (instants * amplitudes[brief]).sum(1)


@cache
def _tabulated(hrf: str, widening_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The response to an impulse of unit area and to a step, at ``_LAGS_S``."""
    from scipy.special import gammainc

    peak, undershoot, dispersion, ratio = HRFS[hrf]
    width = dispersion + widening_s
    step = gammainc(peak / width, _LAGS_S / width)
    step -= ratio * gammainc(undershoot / dispersion, _LAGS_S / dispersion)
    step /= step[-1]
    return np.gradient(step, _LAGS_S), step
