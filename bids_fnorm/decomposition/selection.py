"""Which components are networks, and what they are called.

A warp gains from every extra channel, so a component is rejected only if it is plainly an artefact or
plainly unreliable. Tissue is judged by shares of the map's strong voxels, which holds at any voxel size.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bids_fnorm.correlation import correlations, standardized
from bids_fnorm.decomposition import artefacts
from bids_fnorm.grid import Grid

logger = logging.getLogger(__name__)

MIN_CHOSEN = 4
MIN_MATCH = 0.15
UNNAMED, ARTEFACT = "unnamed", "artefact"

COLUMNS = {
    "component": "Number of the component, from 1",
    "name": "The best-matching known network, with any side; a number marks a further component of that network",
    "iq": "ICASSO's stability index, at most 1",
    "reliability": "How well the subjects' maps of it repeat, as a correlation",
    "grey": "Share of its strong voxels that is grey matter",
    "white": "Share of its strong voxels that is white matter",
    "csf": "Share of its strong voxels that is in the ventricles",
    "edge": "Share of its strong voxels that is outside the standard brain",
    "motion": "Share of its time course's variance that head motion explains; n/a without confounds",
    "left": "Share of its strong voxels that is in the left hemisphere",
    **artefacts.COLUMNS,
    "chosen": "Whether it is taken to be a network",
    "reason": "Why it was or was not",
}


def describe_components(
    maps: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    anatomy: tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]] | None,
    judged: pd.DataFrame,
    iq: np.ndarray,
    reliability: np.ndarray,
    motion: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row of ``COLUMNS`` for each of ``maps`` (C, V), its ``r_<name>`` with each network, and its spectrum.

    ``anatomy`` has the tissues and the named networks as volumes (X, Y, Z), and ``judged`` is from
    ``judge_components``. ``iq``, ``reliability`` and ``motion`` are (C,), and NaN counts for nothing. If fewer than
    ``MIN_CHOSEN`` pass, those with the fewest faults are added. Anatomy is ignored if ``mask`` does not lie on it.
    """
    z = standardized(maps)
    # The top 1% stands in where a map has no voxel above z = 2.
    weights = np.where(z >= np.minimum(np.quantile(z, 0.99, axis=1, keepdims=True), 2), z * z, 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    if anatomy and anatomy[0]["brain"][mask].mean() < 0.5:
        logger.warning("The mask lies mostly outside the MNI brain, so components are not judged by anatomy.")
        anatomy = None
    tissues, named = anatomy or ({}, {})
    shares = defaultdict(lambda: np.nan, {name: weights @ volume[mask] for name, volume in tissues.items()})
    matches = correlations(z, np.reshape([volume[mask] for volume in named.values()], (-1, z.shape[1])))
    side = np.sign(grid.world(np.argwhere(mask))[:, 0].round(2))
    table = pd.DataFrame(
        {
            "component": np.arange(1, len(maps) + 1),
            "name": UNNAMED,
            "iq": iq,
            "reliability": reliability,
            **{name: shares[name] for name in ("grey", "white", "csf")},
            "edge": np.maximum(1 - shares["brain"], 0),
            "motion": np.nan if motion is None else motion,
            "left": weights @ ((1 - side) / 2),
        }
    )
    table = table.join(judged[list(artefacts.COLUMNS)])
    table["chosen"], table["reason"] = _choose(table)
    table["name"] = _names(matches, list(named), (table["artefact"] & ~table["chosen"]).to_numpy())
    likeness = pd.DataFrame(matches, columns=[f"r_{name}" for name in named])
    return pd.concat([table, likeness, judged[list(artefacts.band_columns(judged))]], axis=1)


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
            **artefacts.faults_in_time(table),
        }
    )
    reasons = [", ".join(faults.columns[row]) for row in faults.to_numpy()]
    counts = faults.sum(axis=1).to_numpy()
    chosen = counts == 0
    if chosen.sum() < min(MIN_CHOSEN, len(table)):
        logger.warning("Only %d components look like networks, so the least faulty are added.", chosen.sum())
        chosen[np.lexsort((-table["reliability"].fillna(0), table["artefact"], counts))[:MIN_CHOSEN]] = True
    return chosen, [
        f"{reason}; kept because too few passed" if reason and kept else reason or "passed"
        for reason, kept in zip(reasons, chosen, strict=True)
    ]


def _names(matches: np.ndarray, networks: list[str], is_artefact: np.ndarray) -> list[str]:
    """A network's plain name goes only to the component that matches it best, and none to an artefact."""
    names, counts = [ARTEFACT if one else UNNAMED for one in is_artefact], dict.fromkeys(networks, 1)
    if not networks:
        return names
    matches = np.where(is_artefact[:, None], -1, matches)
    leading = np.where(matches == matches.max(axis=0), matches, -1)
    for index in np.argsort(-matches.max(axis=1)):
        if leading[index].max() >= max(MIN_MATCH, 0.75 * matches[index].max()):
            names[index] = networks[leading[index].argmax()]
        elif matches[index].max() >= MIN_MATCH:
            network = networks[matches[index].argmax()]
            counts[network] += 1
            names[index] = f"{network}-{counts[network]}"
    return names
