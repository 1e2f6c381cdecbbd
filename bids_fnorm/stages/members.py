"""What every method's template has of its members: their fits, and what is made of them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bids_fnorm.dataset import names
from bids_fnorm.dataset.files import read_arrays, write_arrays
from bids_fnorm.stages.plan import Context


@dataclass(frozen=True, eq=False)
class Alignment:
    """What a method makes of the members: the ``target`` (X, Y, Z, channels) and how to ``fit`` to it.

    ``fit`` has the regularization's Weight (None for no warp) and LengthMM. ``shared_mm`` (X, Y, Z, 3) is
    the members' mean fit, and ``curve`` the cross-validation if there was one.
    """

    target: np.ndarray
    shared_mm: np.ndarray
    fit: dict[str, float | None]
    curve: pd.DataFrame | None


def member_fit(context: Context, subject: str) -> Path:
    """A member's fit, kept for good: it was made against the other members, and cannot be made later."""
    return names.records(context.records.out) / "fits" / f"sub-{subject}.npz"


def keep_fit(context: Context, subject: str, field_mm: np.ndarray) -> np.ndarray:
    """Store a member's fitted field (X, Y, Z, 3), and return it as it will be read back."""
    stored = field_mm.astype(np.float16)
    write_arrays(member_fit(context, subject), field_mm=stored)
    return stored.astype(np.float32)


def kept_fit(context: Context, subject: str) -> np.ndarray:
    """What ``keep_fit`` stored."""
    return read_arrays(member_fit(context, subject))["field_mm"].astype(np.float32)


def tuning_members(context: Context, members: list[str]) -> list[str]:
    """Those whom cross-validation is run on, spread through the cohort.

    A coarse grid tells less about each subject and costs less, so more are taken.
    """
    most = 12 if context.grid.voxel_mm.prod() < 4**3 else 24
    return [members[index] for index in np.unique(np.linspace(0, len(members) - 1, most).round().astype(int))]
