"""What every method's template has of its members: their maps, their fits, and what is made of them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import read_arrays, write_arrays
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting import scratch
from bids_fnorm.workflow.fitting.networks import GroupNetworks
from bids_fnorm.workflow.fitting.own_maps import keep_maps, own_maps
from bids_fnorm.workflow.fitting.reduced import load_reduced


@dataclass(frozen=True, eq=False)
class Alignment:
    """What a method makes of the members: the ``target`` (X, Y, Z, channels) and how to ``fit`` to it.

    ``fit`` has the regularization's Weight (None for no warp) and LengthMM, and the VoxelMM that finer data
    are fitted at, if any. ``shared_mm`` (X, Y, Z, 3) is
    the members' mean fit, and ``curve`` the cross-validation if there was one.
    """

    target: np.ndarray
    shared_mm: np.ndarray
    fit: dict[str, float | None]
    curve: pd.DataFrame | None


def map_members(
    context: Context, workers: Workers, members: list[str], networks: GroupNetworks
) -> np.ndarray:
    """Keep each member's maps for the alignment. Returns the mean reliability and share of motion, (2, C)."""
    scratch.put(
        context, "networks", maps=networks.maps, mask=networks.mask, artefacts=np.asarray(networks.artefacts)
    )
    tuned = tuning_members(context, members) if context.fitting.regularization == "auto" else []
    calls = {subject: (context, subject, networks.decomposition, subject in tuned) for subject in members}
    measures = np.array([found for _, found in workers.each("Subject maps", _map_member, calls)])
    return np.ma.masked_invalid(measures).mean(axis=0).filled(np.nan)


def member_fit(context: Context, subject: str) -> Path:
    """A member's fit, kept for good: it was made against the other members, and cannot be made later."""
    return context.records.folder / "fits" / f"sub-{subject}.npz"


def keep_fit(context: Context, subject: str, field_mm: np.ndarray) -> None:
    """Store a member's fitted field (X, Y, Z, 3)."""
    write_arrays(member_fit(context, subject), field_mm=field_mm.astype(np.float16))


def kept_fit(context: Context, subject: str) -> np.ndarray:
    """What ``keep_fit`` stored."""
    return read_arrays(member_fit(context, subject))["field_mm"].astype(np.float32)


def tuning_members(context: Context, members: list[str]) -> list[str]:
    """Those whom cross-validation is run on, spread through the cohort.

    A coarse grid tells less about each subject and costs less, so more are taken.
    """
    most = 12 if context.grid.voxel_mm.prod() < 4**3 else 24
    return [members[index] for index in np.unique(np.linspace(0, len(members) - 1, most).round().astype(int))]


def _map_member(context: Context, subject: str, decomposition: dict, tuned: bool) -> np.ndarray:
    group, reduced = scratch.get(context, "networks"), load_reduced(context, subject)
    networks = GroupNetworks(group["maps"], group["mask"], decomposition, group["artefacts"])
    maps = own_maps(context, reduced, networks, tuned)
    keep_maps(context, subject, maps, reduced.mask, networks)
    if tuned:
        scratch.put(context, f"halves-{subject}", halves=np.stack(maps.halves), mask=reduced.mask)
    return np.stack([maps.reliability, maps.motion])
