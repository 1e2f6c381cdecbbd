"""The components that a user asks for: by number, by network name, or by a reference map."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_fnorm.correlation import correlations
from bids_fnorm.decomposition.selection import ARTEFACT, MIN_MATCH, UNNAMED
from bids_fnorm.errors import DataError, NoMatchError

logger = logging.getLogger(__name__)

_CHANCE_MATCH = 0.05
ALIASES = {
    "dmn": "default-mode",
    "temporal": "auditory",
    "superior-temporal": "auditory",
    "motor": "sensorimotor",
}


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
            logger.warning("--networks: %s is component %d again, which is used once.", label, index + 1)
            continue
        if not table["chosen"].iloc[index]:
            logger.warning("--networks: %s is used although it is %s.", label, table["reason"].iloc[index])
        picked.append(index)
    return picked


def plain_name(request: str) -> str:
    """A network's name as the tables spell it."""
    return request.strip().casefold().replace("_", "-").replace(" ", "-")


def _by_text(table: pd.DataFrame, request: str) -> int:
    text = plain_name(request)
    if text.isascii() and text.isdigit():
        if not 1 <= int(text) <= len(table):
            raise NoMatchError(f"--networks {request}: the components are numbered from 1 to {len(table)}.")
        return int(text) - 1
    side, _, rest = text.partition("-")
    share = {"left": table["left"], "right": 1 - table["left"]}.get(side)
    network = text if share is None else rest
    network = ALIASES.get(network, network)
    if f"r_{network}" in table:
        match = np.where(table["name"] == ARTEFACT, -1, table[f"r_{network}"])
        index = _best(table, match, repr(request), 1.0 if share is None else share.to_numpy())
        name = table["name"].iloc[index]
        if match[index] >= MIN_MATCH and name.rstrip("-0123456789") != network:
            message = "--networks: %r is best matched by component %d (r = %.2f), which is more like %s."
            logger.warning(message, request, index + 1, match[index], name)
        return index
    # A numbered name, such as left-visual-3, is one component. The table does not have its side yet.
    named = (table["name"] == network) & (True if share is None else share > 0.5)
    if network not in (UNNAMED, ARTEFACT) and named.any():
        return int(np.argmax(named))
    known = ", ".join(name.removeprefix("r_") for name in table.columns if name.startswith("r_"))
    raise NoMatchError(
        f"--networks {request!r} is not a component number, an image or a network name. "
        + (
            f"The names are: {known}. Each may begin with left- or right-."
            if known
            else "There are no names in this space."
        )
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
    logger.warning("%s Going on with the nearest.", message)
    return nearest
