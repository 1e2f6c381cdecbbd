"""From the units of a first-level effect to the height of one event's response."""

from functools import lru_cache

import numpy as np
import pandas as pd

from bids_fnorm.statistics.design import build_design

_RESPONSE_S = 32.0


def peak_factors(events: pd.DataFrame, hrf: str) -> dict[str, float]:
    """By condition, the peak of the regressor for one lone event of its median duration.

    A condition's effect times this is the height of that event's response.
    """
    durations = events.groupby("trial_type")["duration"].median()
    return {str(condition): _peak(duration_s, hrf) for condition, duration_s in durations.items()}


@lru_cache(maxsize=256)  # each contrast asks, in each arm
def _peak(duration_s: float, hrf: str) -> float:
    lone = pd.DataFrame({"onset": [0.0], "duration": [duration_s], "trial_type": ["lone"]})
    design = build_design(lone, np.arange(0, _RESPONSE_S, 0.05), high_pass_s=None, hrf=hrf)
    return float(design.matrix[:, 0].max())
