"""The group's networks, as formulas of position."""

import numpy as np

from bids_fnorm.simulation.waves import Waves

# Peaks in MNI mm. One with x > 0 is mirrored, unless the network's name gives it a side.
NETWORKS = {
    "auditory": [(52, -22, 8), (50, -6, 2)],
    "middle-temporal": [(58, -44, -4), (56, -18, -16)],
    "left-sensorimotor": [(-40, -22, 54), (-28, -30, 64)],
    "right-sensorimotor": [(40, -22, 54), (28, -30, 64)],
    "face-sensorimotor": [(54, -6, 32)],
    "medial-visual": [(10, -84, 4), (0, -74, 16)],
    "lateral-visual": [(36, -82, 0), (30, -64, -12)],
    "posterior-default-mode": [(0, -52, 30), (44, -68, 30)],
    "anterior-default-mode": [(0, 50, -2), (12, 52, 32)],
    "left-frontoparietal": [(-44, 22, 32), (-44, -52, 48), (-36, 50, 6)],
    "right-frontoparietal": [(44, 22, 32), (44, -52, 48), (36, 50, 6)],
    "salience": [(0, 22, 34), (38, 16, 0)],
    "dorsal-attention": [(22, -64, 54), (28, -2, 56)],
    "cerebellum": [(26, -62, -32), (0, -62, -24)],
}
_PEAK_SIGMA_MM = 10.0
_DETAIL_WAVES, _DETAIL_WAVELENGTHS_MM = 64, (20.0, 60.0)


class Networks:
    """Smooth blobs, times a pattern that everyone shares, whose logarithm has the SD ``detail``."""

    def __init__(self, rng: np.random.Generator, detail: float) -> None:
        self._waves = Waves(rng, _DETAIL_WAVES, _DETAIL_WAVELENGTHS_MM)
        self._weights = detail * rng.standard_normal((self._waves.terms, len(NETWORKS)), np.float32)

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        """Their values (..., C) at ``points_mm`` (..., 3), with peaks of about 1."""
        blobs = _blobs(points_mm)
        return blobs * np.exp(self._waves.at(points_mm) @ self._weights) if self._weights.any() else blobs


def _blobs(points_mm: np.ndarray) -> np.ndarray:
    maps = np.zeros((*points_mm.shape[:-1], len(NETWORKS)), np.float32)
    x, y, z = np.moveaxis(points_mm, -1, 0)
    for column, (name, peaks) in enumerate(NETWORKS.items()):
        mirrored = [] if name.startswith(("left", "right")) else [(-a, b, c) for a, b, c in peaks if a]
        for a, b, c in (*peaks, *mirrored):
            maps[..., column] += np.exp(
                -((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / (2 * _PEAK_SIGMA_MM**2)
            )
    return np.where(maps > 1e-6, maps, 0)  # subnormal numbers are very slow to multiply
