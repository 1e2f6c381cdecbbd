"""Whether the warps helped: the agreement between subjects' held-out maps, beside controls."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

ARMS = {
    "before": "No warp",
    "after": "The subject's own warp",
    "swapped": "Another subject's warp",
    "shared": "The cohort's mean warp, given to everyone",
    "blurred": "No warp, but interpolated until as smooth as after",
}
MIN_SUBJECTS = 3

_NEGLIGIBLE = 0.001  # in correlation; a smaller change counts as none, however certain
_FAIR_SHARE = 0.25
_CONTROLS = {
    "swapped": "another subject's warp",
    "shared": "the warp that all share",
    "blurred": "blurring alone",
}


@dataclass(frozen=True)
class Interval:
    """A ``mean`` over subjects, and its 95% interval."""

    mean: float
    low: float
    high: float


def interval(values: np.ndarray) -> Interval:
    """Of each subject's agreement (N,) with the others.

    Each pair counts for two subjects, so the values are not independent. The jackknife allows for that,
    and gives about twice the usual standard error. This is its closed form for a mean over pairs. For the
    networks, which are set against the others' mean, it is up to twice as wide as refitting would give.
    """
    count, mean = len(values), float(values.mean())
    without = (count * mean - 2 * values) / (count - 2)
    margin = float(stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * without.var()))
    return Interval(mean, mean - margin, mean + margin)


def agreement(own: np.ndarray, total: np.ndarray, subjects: int) -> np.ndarray:
    """Mean correlation (...) of standardized ``own`` (..., V) with the others' maps, given the ``total``."""
    return (own * (total - own)).mean(axis=-1, dtype=float) / (subjects - 1)


def network_agreement(own: np.ndarray, total: np.ndarray) -> np.ndarray:
    """How well (C,) a subject's standardized maps ``own`` (C, V) explain each network of the others in ``total``.

    It is a multiple correlation. In a few minutes, networks share each other's maps by chance, and a plain
    correlation would measure mostly that.
    """
    others = total - own
    cross, gram = (own @ others.T).astype(float), (own @ own.T).astype(float)
    explained = (cross * np.linalg.solve(gram + 1e-3 * own.shape[1] * np.eye(len(own)), cross)).sum(axis=0)
    return np.sqrt(explained / (np.square(others).sum(axis=1, dtype=float) + 1e-30))


def gaining(networks: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which networks (C,) gain beyond every control, from each of ``ARMS``' agreements (N, C).

    A gain must be a fair share of the mean one, or chance would add half of the others to a lucky few.
    """
    means = {arm: values.mean(axis=0) for arm, values in networks.items()}
    gains = means["after"] - np.max([means[arm] for arm in ("before", *_CONTROLS)], axis=0)
    return gains > max(_NEGLIGIBLE, _FAIR_SHARE * gains.mean())


def judge(
    networks: Mapping[str, np.ndarray], evoked: Mapping[str, np.ndarray] | None = None
) -> tuple[str, str]:
    """The verdict and its sentence, from each of ``ARMS``' agreements in ``networks`` (N, C) and ``evoked`` (M,)."""
    overall = {arm: values.mean(axis=1) for arm, values in networks.items()}
    gains = gaining(networks)
    word, opening = _decided(overall, gains, evoked)
    sentence = (
        f"{opening}: in data that were not used to fit the warps, the correlation of each person's networks with "
        f"the others' {_change(overall)}"
    )
    if word == "improved":
        sentence += f", of which {beyond_controls(overall).mean:.3f} is beyond what any control gives"
    sentence += f". {gains.sum()} of {len(gains)} networks gained."
    if evoked:
        sentence += f" The correlation between people's evoked responses {_change(evoked)}."
    return word, sentence


def _decided(
    networks: Mapping[str, np.ndarray], gains: np.ndarray, evoked: Mapping[str, np.ndarray] | None
) -> tuple[str, str]:
    """The verdict, and the words that open its sentence."""

    def above(agreements: Mapping[str, np.ndarray], first: str, second: str) -> bool:
        return _is_clear(interval(agreements[first] - agreements[second]))

    if np.array_equal(networks["before"], networks["after"]):
        return "unchanged", "Normalization changed nothing, as no warp was applied"
    if above(networks, "before", "after"):
        return "worse", "Normalization made things worse"
    if evoked and above(evoked, "before", "after"):
        return "worse", "Normalization made the evoked responses agree less"
    if above(networks, "blurred", "after"):
        return (
            "worse",
            f"Normalization made alignment worse, as its blur alone gives {networks['blurred'].mean():.3f}",
        )
    if not above(networks, "after", "before"):
        return "unchanged", "Normalization made no clear difference"
    for control, name in _CONTROLS.items():
        if not above(networks, "after", control):
            return "unchanged", f"Normalization did not clearly do more than {name} does"
        if evoked and above(evoked, control, "after"):
            return "unchanged", f"Normalization did less for the evoked responses than {name} does"
    if beyond_controls(networks).low <= _NEGLIGIBLE:  # following people's own shapes can gain that much
        return "unchanged", "Normalization gave a gain that may be too small to matter"
    if 2 * gains.sum() <= len(gains):
        return "unchanged", "Normalization aligned only some of the networks"
    return "improved", "Normalization helped"


def _change(agreements: Mapping[str, np.ndarray]) -> str:
    before, after = agreements["before"], agreements["after"]
    gain = interval(after - before)
    return (
        f"went from {before.mean():.3f} to {after.mean():.3f} ({gain.mean:+z.3f}, 95% interval {gain.low:+z.3f} to "
        f"{gain.high:+z.3f}; higher in {improved(agreements)} of {len(after)} subjects)"
    )


def improved(agreements: Mapping[str, np.ndarray]) -> int:
    """How many subjects agree more with the others after the warp."""
    return int((agreements["after"] - agreements["before"] > 1e-6).sum())


def beyond_controls(agreements: Mapping[str, np.ndarray]) -> Interval:
    """The gain over whichever other arm agrees most."""
    rivals = [interval(agreements["after"] - agreements[arm]) for arm in ("before", *_CONTROLS)]
    return min(rivals, key=lambda gain: gain.mean)


def _is_clear(gain: Interval) -> bool:
    return gain.low > 0 and gain.mean > _NEGLIGIBLE
