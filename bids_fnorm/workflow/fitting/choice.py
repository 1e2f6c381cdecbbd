"""Which of the group's components are networks, and which of them the warps are fitted to."""

import logging

import numpy as np
import pandas as pd

from bids_fnorm.anatomy.known_networks import anatomy_for, with_sides
from bids_fnorm.decomposition.requests import pick_networks
from bids_fnorm.decomposition.selection import describe_components
from bids_fnorm.errors import UsageError
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting.networks import GroupNetworks, requests, uses_outside_maps

logger = logging.getLogger(__name__)

_FUSED_BY_DEFAULT = 4  # as in the 2015 paper


def choose_networks(
    context: Context,
    networks: GroupNetworks,
    judged: pd.DataFrame,
    reliability: np.ndarray,
    motion: np.ndarray,
) -> pd.DataFrame:
    """The table of components: which are ``usable`` networks, and which are ``chosen`` to fit the warps to."""
    fitting, grid, maps = context.fitting, context.grid, networks.maps[networks.mask].T
    iq = networks.decomposition["Iq"]
    iq = np.full(len(maps), np.nan) if iq is None else iq
    table = describe_components(
        maps, networks.mask, grid, anatomy_for(grid, context.space), judged, iq, reliability, motion
    )
    if uses_outside_maps(fitting):
        picked = list(range(len(maps)))
    else:
        picked = pick_networks(table, maps, requests(fitting, grid, networks.mask))
    if not fitting.networks and fitting.method in ("fnorm", "mfnorm"):
        count = 1 if fitting.method == "fnorm" else _FUSED_BY_DEFAULT
        picked = sorted(picked, key=lambda row: -reliability[row])[:count]
    if fitting.method == "fnorm" and len(picked) > 1:
        raise UsageError(f"--method fnorm takes one network, and --networks gives {len(picked)}. Use mfnorm.")
    chosen = np.isin(np.arange(len(table)), picked)
    table.loc[chosen & ~table["chosen"], "reason"] += "; used because --networks asks for it"
    table.insert(table.columns.get_loc("chosen"), "usable", table["chosen"] | chosen)
    table["chosen"] = chosen
    table["name"] = with_sides(table["name"].tolist(), table["left"].tolist())
    named = ", ".join(f"{row.component} ({row.name})" for row in table[chosen].itertuples())
    use = " for the verdict alone" if fitting.method == "sst" else ""
    logger.info("Chose %d of %d components%s: %s.", chosen.sum(), len(table), use, named)
    return table
