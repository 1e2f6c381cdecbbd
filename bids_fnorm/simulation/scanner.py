"""From signals to files: a run as fMRIPrep would leave it."""

from pathlib import Path

import numpy as np
import pandas as pd

from bids_fnorm.anatomy.standard_brain import PREFERRED_SPACE
from bids_fnorm.anatomy.tissues import tissue_maps
from bids_fnorm.formats.images import write_image
from bids_fnorm.formats.result_tables import write_table
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.simulation.activity import TR_S
from bids_fnorm.smoothing import smooth
from bids_fnorm.statistics.head_motion import MOTION

# Time courses (T, C) in percent of the mean signal, and their maps (C, V).
Source = tuple[np.ndarray, np.ndarray]

_BOX_MM = np.array([[-78.0, -110.0, -56.0], [78.0, 76.0, 82.0]])
_NON_STEADY = 2


class Scanner:
    """The ``grid``, the anatomy that all subjects share, and thermal noise of ``noise`` percent.

    Signals are made at the V voxels that are ``inside``: the brain's ``mask`` and a rim around it.
    """

    def __init__(self, voxel_mm: float, noise: float) -> None:
        counts = ((_BOX_MM[1] - _BOX_MM[0]) // voxel_mm).astype(int) + 1
        affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
        affine[:3, 3] = _BOX_MM.mean(axis=0) - voxel_mm * (counts - 1) / 2
        self.grid = Grid(tuple(counts.tolist()), affine)
        tissues = tissue_maps(self.grid)
        self.mask = tissues["brain"] > 0.5
        extent = smooth(self.mask, 2 * voxel_mm, self.grid.voxel_mm)
        self.inside = extent > 0.02
        self.grey, self._noise = tissues["grey"][self.inside], noise
        self._mean = (300 + 550 * extent + 150 * tissues["grey"] + 300 * tissues["csf"])[self.inside]
        # What each confound leaves in the image: motion at the edges, and each tissue's own signal.
        edges = [np.gradient(extent, axis=axis) for axis in range(3)]
        self._artefacts = np.array([m[self.inside] for m in (*edges, tissues["white"], tissues["csf"])])

    def random_maps(self, rng: np.random.Generator, count: int, fwhm_mm: float) -> np.ndarray:
        """Independent smooth maps (count, V) of variance 1."""
        white = rng.standard_normal((*self.grid.shape, count), np.float32)
        maps = smooth(white, fwhm_mm, self.grid.voxel_mm)[self.inside].T
        return maps / maps.std()

    def write_run(
        self, folder: Path, subject: str, task: str, sources: list[Source], rng: np.random.Generator
    ) -> None:
        """Write the sum of the ``sources`` as a noisy run, with its mask and confounds."""
        courses, maps = zip(*sources, strict=True)
        confounds = _confounds(rng, len(courses[0]))
        nuisance = confounds[[*MOTION[:3], "white_matter", "csf"]].to_numpy() * [3, 3, 3, 0.3, 1]
        percent = np.hstack([*courses, nuisance]).astype(np.float32)
        percent = percent @ np.vstack([*maps, self._artefacts]).astype(np.float32)
        percent += self._noise * rng.standard_normal(percent.shape, np.float32)
        percent[:_NON_STEADY] += 8
        series = ((1 + percent / 100) * self._mean).round().astype(np.int16)
        confounds["global_signal"] = series[:, self.mask[self.inside]].mean(axis=1)

        stem = folder / f"derivatives/fmriprep/sub-{subject}/func/sub-{subject}_task-{task}"
        timing = {"RepetitionTime": TR_S, "SliceTimingCorrected": True, "StartTime": TR_S / 2}
        bold = Path(f"{stem}_space-{PREFERRED_SPACE}_desc-preproc_bold.nii.gz")
        write_image(bold, unmask(series, self.inside), self.grid, {**timing, "SkullStripped": False}, TR_S)
        mask = Path(f"{stem}_space-{PREFERRED_SPACE}_desc-brain_mask.nii.gz")
        write_image(mask, self.mask, self.grid, {"Type": "Brain"})
        write_table(Path(f"{stem}_desc-confounds_timeseries.tsv"), confounds.round(6), {})


def _confounds(rng: np.random.Generator, volumes: int) -> pd.DataFrame:
    """Slow head motion with one jerk, tissue signals, and flags for the first volumes."""
    steps = rng.normal(0, 0.015, (volumes, 6))
    steps[rng.integers(volumes // 2, volumes), 2] += 0.6
    table = pd.DataFrame(np.cumsum(steps, axis=0) / [1, 1, 1, 50, 50, 50], columns=MOTION)
    table["framewise_displacement"] = [np.nan, *np.abs(steps[1:]).sum(axis=1)]
    table[["white_matter", "csf"]] = rng.standard_normal((volumes, 2))
    for volume in range(_NON_STEADY):
        table[f"non_steady_state_outlier{volume:02d}"] = (np.arange(volumes) == volume).astype(int)
    return table
