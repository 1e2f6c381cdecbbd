"""What a simulated study has planted, and how much of it a set of warps recovers.

The scores use scipy's interpolation and smoothing, not the package's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_fnorm.grid import FWHM_PER_SIGMA, Grid, voxel_centres

_IN_NETWORK, _SMOOTHING_FWHM_MM, _T_THRESHOLD = 0.25, 6.0, 6.0

# For each subject, a pull field (X, Y, Z, 3) in RAS mm on the study's grid.
Fields = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Truth:
    """What was planted in the dataset at ``root``, on ``grid``, within the brain ``mask`` (X, Y, Z).

    ``networks`` (X, Y, Z, C) are the group's, in the order of ``NETWORKS``. For each subject, ``warps`` has
    the field that aligns them, ``groups`` their group, and ``responses`` (X, Y, Z) their response to the
    oddball's targets, in percent and without the scan's noise.
    """

    root: Path
    grid: Grid
    mask: np.ndarray
    networks: np.ndarray
    warps: dict[str, np.ndarray]
    groups: dict[str, str]
    responses: dict[str, np.ndarray]

    def error_mm(self, found: Fields, subjects: Sequence[str] | None = None) -> float:
        """The misalignment that the fields leave within the networks, as a root mean square.

        A warp that everyone shares aligns nobody, so each side's mean is removed. Fields for only some
        ``subjects`` have no such mean, and are taken as they are.
        """
        within = self.mask & (self.networks.max(axis=3) > _IN_NETWORK)
        ideal, own = self._centred(self.warps), found if subjects else self._centred(found)
        return rms_mm([own[s] - ideal[s] for s in subjects or self.warps], within)

    def active_voxels(self, found: Fields) -> int:
        """The voxels with a group t above 6 in the smoothed ``responses``, warped by the fields less their mean.

        It needs a lifelike study: in a clean one, people differ too little for t to mean anything.
        """
        sigmas = _SMOOTHING_FWHM_MM / FWHM_PER_SIGMA / self.grid.voxel_mm
        maps = np.array(
            [
                self.pulled(ndimage.gaussian_filter(self.responses[subject], sigmas), field)
                for subject, field in self._centred(found).items()
            ]
        )
        return int(np.sum(maps.mean(axis=0) > _T_THRESHOLD * maps.std(axis=0, ddof=1) / len(maps) ** 0.5))

    def unwarped(self) -> Fields:
        """Fields that move nobody."""
        return {subject: np.zeros_like(field) for subject, field in self.warps.items()}

    def pulled(self, volume: np.ndarray, field: np.ndarray) -> np.ndarray:
        """The in-mask values (V,) of ``volume`` (X, Y, Z) after a warp, by cubic splines."""
        at = self.grid.voxels((voxel_centres(self.grid) + field)[self.mask])
        return ndimage.map_coordinates(volume, at.T, mode="nearest")

    def _centred(self, fields: Fields) -> Fields:
        mean = np.mean([fields[subject] for subject in self.warps], axis=0)
        return {subject: fields[subject] - mean for subject in self.warps}


def rms_mm(fields: Sequence[np.ndarray], within: np.ndarray) -> float:
    """The root mean square length of ``fields``, each (X, Y, Z, 3), ``within`` a mask."""
    return float(np.sqrt(np.mean([np.square(field[within]).sum(axis=1).mean() for field in fields])))
