"""Which components are networks, and what they are called.

A warp gains from every extra channel, so a component is rejected only if it is plainly an artefact or
plainly unreliable. Tissue is judged by shares of the map's strong voxels, which holds at any voxel size.
"""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_fnorm.decomposition.pca import correlations, standardized
from bids_fnorm.errors import DataError, NoMatchError
from bids_fnorm.grid import Grid

log = logging.getLogger(__name__)

MIN_CHOSEN = 4
MIN_MATCH = 0.15
_CHANCE_MATCH = 0.05
UNNAMED = "unnamed"
ALIASES = {
    "dmn": "default-mode",
    "temporal": "auditory",
    "superior-temporal": "auditory",
    "motor": "sensorimotor",
}

COLUMNS = {
    "component": "Number of the component, from 1",
    "name": "The best-matching known network; a number marks a further component of the same network",
    "iq": "ICASSO's stability index, at most 1",
    "reliability": "How well the subjects' maps of it repeat, as a correlation",
    "grey": "Share of its strong voxels that is grey matter",
    "white": "Share of its strong voxels that is white matter",
    "csf": "Share of its strong voxels that is in the ventricles",
    "edge": "Share of its strong voxels that is outside the standard brain",
    "motion": "Share of its time course's variance that head motion explains",
    "left": "Share of its strong voxels that is in the left hemisphere",
    "chosen": "Whether it is taken to be a network",
    "reason": "Why it was or was not",
}


def describe_components(
    maps: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    tissues: Mapping[str, np.ndarray],
    named: Mapping[str, np.ndarray],
    iq: np.ndarray,
    reliability: np.ndarray,
    motion: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row of ``COLUMNS`` for each of ``maps`` (C, V), then its correlation ``r_<name>`` with each network.

    ``tissues`` and ``named`` hold volumes (X, Y, Z). ``iq``, ``reliability`` and ``motion`` are (C,), and
    NaN counts for nothing. If fewer than ``MIN_CHOSEN`` pass, those with the fewest faults are added, the
    most reliable first. Anatomy is ignored if ``mask`` does not lie on the standard brain.
    """
    z = standardized(maps)
    # The top 1% stands in where a map has no voxel above z = 2.
    weights = np.where(z >= np.minimum(np.quantile(z, 0.99, axis=1, keepdims=True), 2), z * z, 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    shares = {name: weights @ volume[mask] for name, volume in tissues.items()}
    matches = correlations(z, np.stack([volume[mask] for volume in named.values()]))
    if tissues["brain"][mask].mean() < 0.5:
        log.warning("The mask lies mostly outside the MNI brain, so components are not judged by anatomy.")
        shares, matches = {name: np.nan * share for name, share in shares.items()}, 0 * matches
    side = np.sign(grid.world(np.argwhere(mask))[:, 0].round(2))
    table = pd.DataFrame(
        {
            "component": np.arange(1, len(maps) + 1),
            "name": _names(matches, list(named)),
            "iq": iq,
            "reliability": reliability,
            **{name: shares[name] for name in ("grey", "white", "csf")},
            "edge": np.maximum(1 - shares["brain"], 0),
            "motion": np.nan if motion is None else motion,
            "left": weights @ ((1 - side) / 2),
        }
    )
    table["chosen"], table["reason"] = _choose(table)
    return table.join(pd.DataFrame(matches, columns=[f"r_{name}" for name in named]))


def pick_networks(
    table: pd.DataFrame, maps: np.ndarray, requested: Sequence[str | int | np.ndarray]
) -> list[int]:
    """Row indices of the ``requested`` components; with no request, of the chosen ones.

    A request is a component number, a network name (which may begin with left- or right-), or a
    reference map (V,) to correlate with ``maps`` (C, V).
    """
    if not len(requested):
        return np.flatnonzero(table["chosen"]).tolist()
    picked: list[int] = []
    for position, request in enumerate(requested, 1):
        if isinstance(request, np.ndarray):
            label = f"reference map {position}"
            index = _best(table, _reference_match(maps, request, label), label)
        else:
            label = repr(str(request))
            index = _by_text(table, str(request))
        if index in picked:
            log.warning("--networks: %s is component %d again, which is used once.", label, index + 1)
            continue
        if not table["chosen"].iloc[index]:
            log.warning("--networks: %s is used although it is %s.", label, table["reason"].iloc[index])
        picked.append(index)
    return picked


def _choose(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    typical = table["reliability"].median() if table["reliability"].notna().any() else 0
    faults = pd.DataFrame(
        {
            "unstable across ICA runs": table["iq"] < 0.7,
            "unreliable": table["reliability"] < max(0.05, typical / 4),
            "in white matter": table["white"] > 2 * table["grey"],
            "in the ventricles": table["csf"] > 0.15,
            "at the brain's edge": table["edge"] > 0.35,
            "driven by motion": table["motion"] > 0.5,
        }
    )
    reasons = [", ".join(faults.columns[row]) for row in faults.to_numpy()]
    counts = faults.sum(axis=1).to_numpy()
    chosen = counts == 0
    if chosen.sum() < min(MIN_CHOSEN, len(table)):
        log.warning("Only %d components look like networks, so the least faulty are added.", chosen.sum())
        chosen[np.lexsort((-table["reliability"].fillna(0), counts))[:MIN_CHOSEN]] = True
    return chosen, [
        f"{reason}; kept because too few passed" if reason and kept else reason or "passed"
        for reason, kept in zip(reasons, chosen, strict=True)
    ]


def _names(matches: np.ndarray, networks: list[str]) -> list[str]:
    """A network's plain name goes only to the component that matches it best."""
    names, counts = [UNNAMED] * len(matches), dict.fromkeys(networks, 1)
    leading = np.where(matches == matches.max(axis=0), matches, -1)
    for index in np.argsort(-matches.max(axis=1)):
        if leading[index].max() >= max(MIN_MATCH, 0.75 * matches[index].max()):
            names[index] = networks[leading[index].argmax()]
        elif matches[index].max() >= MIN_MATCH:
            network = networks[matches[index].argmax()]
            counts[network] += 1
            names[index] = f"{network}-{counts[network]}"
    return names


def _by_text(table: pd.DataFrame, request: str) -> int:
    text = request.strip().casefold().replace("_", "-").replace(" ", "-")
    if text.isascii() and text.isdigit():
        if not 1 <= int(text) <= len(table):
            raise NoMatchError(f"--networks {request}: the components are numbered from 1 to {len(table)}.")
        return int(text) - 1
    side, _, rest = text.partition("-")
    share = {"left": table["left"], "right": 1 - table["left"]}.get(side)
    network = text if share is None else rest
    network = ALIASES.get(network, network)
    if f"r_{network}" in table:
        match = table[f"r_{network}"].to_numpy()
        index = _best(table, match, repr(request), 1.0 if share is None else share.to_numpy())
        name = table["name"].iloc[index]
        if match[index] >= MIN_MATCH and name.rstrip("-0123456789") != network:
            message = "--networks: %r is best matched by component %d (r = %.2f), which is more like %s."
            log.warning(message, request, index + 1, match[index], name)
        return index
    if text != UNNAMED and (table["name"] == text).any():
        return int(np.argmax(table["name"] == text))
    known = ", ".join(name.removeprefix("r_") for name in table.columns if name.startswith("r_"))
    raise NoMatchError(
        f"--networks {request!r} is not a component number, an image or a network name. "
        f"The names are: {known}. Each may begin with left- or right-."
    )


def _reference_match(maps: np.ndarray, reference: np.ndarray, label: str) -> np.ndarray:
    reference = np.nan_to_num(reference, posinf=0, neginf=0)
    if reference.min() == reference.max():
        raise DataError(
            f"--networks: {label} is constant inside the mask. Check that it is in the runs' space."
        )
    return correlations(maps, reference[None])[:, 0]


def _best(table: pd.DataFrame, match: np.ndarray, label: str, weight: np.ndarray | float = 1.0) -> int:
    if match.max() >= MIN_MATCH:
        return int(np.where(match >= MIN_MATCH, match * weight, -1).argmax())
    nearest = int(match.argmax())
    message = (
        f"--networks: no component looks like {label}; the nearest is component {nearest + 1} "
        f"({table['name'].iloc[nearest]}) at r = {match[nearest]:.2f}. "
        "Give a component number, or try another --n-components."
    )
    if match[nearest] < _CHANCE_MATCH:
        raise NoMatchError(message)
    log.warning("%s Going on with the nearest.", message)
    return nearest
