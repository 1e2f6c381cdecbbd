"""What the networks do in time: their spontaneous activity, the tasks, and the responses to them."""

import numpy as np
import pandas as pd

from bids_fnorm.simulation.networks import NETWORKS
from bids_fnorm.statistics.design import build_design

TR_S = 2.0
# For each task and condition, the networks that respond, in percent of the mean signal to a long block.
RESPONSES = {
    "oddball": {
        "standard": {"auditory": 1.5},
        "target": {"auditory": 4.0, "salience": 4.0, "left-sensorimotor": 4.0, "middle-temporal": 3.0},
    },
    "nback": {
        "0back": {"lateral-visual": 1.0},
        "2back": {
            "lateral-visual": 1.0,
            "left-frontoparietal": 1.5,
            "right-frontoparietal": 1.5,
            "dorsal-attention": 1.2,
        },
    },
}
# In patients these respond less, together, and the coupled pair is less coupled during tasks.
WEAKER_IN_PATIENTS = ("salience", "dorsal-attention")
COUPLED = ("auditory", "middle-temporal")


def slow_noise(rng: np.random.Generator, volumes: int, count: int) -> np.ndarray:
    """Independent time courses (T, count) of variance 1, with little power above 0.1 Hz."""
    kernel = np.hanning(7) / np.linalg.norm(np.hanning(7))
    noise = rng.standard_normal((volumes + len(kernel) - 1, count))
    return np.lib.stride_tricks.sliding_window_view(noise, len(kernel), axis=0) @ kernel


def ongoing(rng: np.random.Generator, volumes: int, coupling: float) -> np.ndarray:
    """Slow spontaneous activity (T, C), in percent; the ``COUPLED`` networks correlate by ``coupling``."""
    courses = slow_noise(rng, volumes, len(NETWORKS))
    leader, follower = (list(NETWORKS).index(name) for name in COUPLED)
    courses[:, follower] = coupling * courses[:, leader] + np.sqrt(1 - coupling**2) * courses[:, follower]
    return 0.6 * courses


def draw_events(rng: np.random.Generator, task: str, seconds: float) -> pd.DataFrame:
    """Brief events for the oddball, and alternating blocks for the nback."""
    if task == "oddball":
        onsets: np.ndarray = 8 + np.cumsum(rng.uniform(2, 4, int(seconds)))
        kinds = np.concatenate([rng.permutation(["target", *["standard"] * 3]) for _ in onsets])[
            : len(onsets)
        ]
    else:
        onsets = np.arange(8 + rng.uniform(0, 2), seconds, 22)
        kinds = np.resize(rng.permutation(list(RESPONSES[task])), len(onsets))
    duration = 1.0 if task == "oddball" else 12.0
    events = pd.DataFrame({"onset": onsets.round(2), "duration": duration, "trial_type": kinds})
    return events[events["onset"] < seconds - 12]


def response_sizes(task: str, condition: str, gains: dict[str, float]) -> list[float]:
    """Each network's response to a long block, in percent, for a subject with these ``gains``."""
    return [RESPONSES[task][condition].get(name, 0) * gains[name] for name in NETWORKS]


def evoked(events: pd.DataFrame, task: str, volumes: int, gains: dict[str, float]) -> np.ndarray:
    """Each network's response (T, C) to ``events``, in percent."""
    design = build_design(events, (np.arange(volumes) + 0.5) * TR_S)
    sizes = [response_sizes(task, condition, gains) for condition in design.conditions]
    return design.matrix[:, : len(sizes)] @ np.reshape(sizes, (-1, len(NETWORKS)))
