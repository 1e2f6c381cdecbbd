"""Whether a component is neural or an artefact, from its time course and the breadth of its map.

As in ICA-AROMA and FIX, neural activity is slow and broad in frequency, while pulsation is aliased to white
noise or to a narrow band, and lies in thin structures. How slow networks are depends on the scanner and on
any filter, so each component is measured against the slowest few of its own study.
"""

import re

import numpy as np
import pandas as pd

from bids_fnorm.correlation import standardized
from bids_fnorm.decomposition.spectra import CENTRES_HZ, Spectra

# In real rest, sensorimotor networks score 0.3 and plain artefacts 0.1; simulated vessels mostly under 0.15.
_LEAST_NEURAL = 0.2
_BEST_SHARE = 0.15
_LEAST_SLOW = 0.15  # if even the best are no slower than this, time courses cannot tell
_BROAD_BAND, _NARROW_BAND = 0.35, 0.55  # chance puts up to 0.3 of a short run's power in some narrow band
_BROAD_MAP, _SHARED_PEAK = 0.5, 0.7

COLUMNS = {
    "slow": "Share of its time course's power that is slow and broad in frequency; 0 for white noise",
    "narrow": "Share of that power in a peak 0.02 Hz wide, as of an aliased heartbeat",
    "breadth": "How widely its map is spread, against the slowest components; vessels are thin",
    "neural": "Its slow share against the slowest components', lowered for a narrow peak or a thin map",
    "artefact": f"Whether that is under {_LEAST_NEURAL}. An artefact is kept out of the subjects' other maps",
}


def judge_components(
    maps: np.ndarray, spectra: Spectra, explained: np.ndarray | float = 0.0, eventless: bool = False
) -> pd.DataFrame:
    """A row of ``COLUMNS`` for each of ``maps`` (C, V), then its share of power in each band.

    ``explained`` (C,) is the share of a time course that events explained before its ``spectra`` were taken.
    In a task that is ``eventless``, a broad map whose slow peak everyone shares is taken to follow its blocks.
    """
    slow = explained + (1 - explained) * spectra.slow
    narrow = (1 - explained) * spectra.narrow
    breadth = 1 / (np.square(np.square(np.maximum(standardized(maps), 0))).mean(axis=1) + 1e-30)
    known = np.nan_to_num(slow)
    best = float(np.quantile(np.nan_to_num(spectra.slow), 1 - _BEST_SHARE))
    breadth = breadth / np.median(breadth[known >= np.median(known)])
    if eventless:
        follows = (breadth > _BROAD_MAP) & (narrow > _BROAD_BAND) & (spectra.paced > _SHARED_PEAK * narrow)
        known, narrow = known + follows * spectra.paced, np.where(follows, narrow - spectra.paced, narrow)
    score = known / best * np.sqrt(np.minimum(breadth, 1)) if best >= _LEAST_SLOW else np.ones(len(maps))
    score *= 1 - np.clip((np.nan_to_num(narrow) - _BROAD_BAND) / (_NARROW_BAND - _BROAD_BAND), 0, 1)
    table = pd.DataFrame(
        dict(zip(COLUMNS, (slow, narrow, breadth, score, score < _LEAST_NEURAL), strict=True))
    )
    passed = np.isfinite(spectra.power).all(axis=1)
    shares = np.maximum(spectra.power[passed], 0)
    shares = (shares / (shares.sum(axis=0) + 1e-30)).T.round(4)
    return table.join(pd.DataFrame(shares, columns=[f"power_{hz:.3f}Hz" for hz in CENTRES_HZ[passed]]))


def faults_in_time(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Which rows of ``judge_components`` are artefacts, by the reason in words."""
    artefact, narrow = table["artefact"], table["narrow"] > _BROAD_BAND
    return {
        "pulsating in a narrow band": artefact & narrow,
        "too like white noise in time": artefact & ~narrow,
    }


def band_columns(table: pd.DataFrame) -> dict[str, float]:
    """The columns of a ``table`` that hold the spectra, and each one's frequency in Hz."""
    return {name: float(name[6:-2]) for name in table.columns if re.fullmatch(r"power_[0-9.]+Hz", name)}
