"""What real scans have, and no warp can remove or should follow. Vessels are in ``vessels.py``."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.simulation.activity import slow_noise
from bids_fnorm.simulation.networks import Networks
from bids_fnorm.simulation.scanner import Scanner, Source

_PATCH_FWHM_MM, _EMPHASIS_FWHM_MM, _SHIFT_FWHM_MM = 15.0, 20.0, 30.0
_PHYSIOLOGICAL_SOURCES = 30


@dataclass(frozen=True)
class Lifelike:
    """The size of each feature, as a standard deviation.

    In the logarithm of a network's map: the ``detail`` that everyone shares, a person's own ``emphasis``,
    and its change in each ``task_state``. As a share of a network's peak: a person's own ``patches``.
    A task's responses have an emphasis and patches of their own, and lie ``response_shift_mm`` from the networks.
    In percent of the signal: smooth ``physiology`` that no confound records, a ``global_signal`` in grey
    matter, ``drift``, and ``thermal`` noise in a 3 mm voxel.
    """

    detail: float = 0.3
    emphasis: float = 0.25
    task_state: float = 0.2
    patches: float = 0.09
    response_shift_mm: float = 2.0
    physiology: float = 0.55
    global_signal: float = 0.25
    drift: float = 0.3
    thermal: float = 1.4

    def thermal_noise(self, voxel_mm: float) -> float:
        """In percent. A larger voxel is taken to be the mean of 3 mm ones."""
        return self.thermal * (3 / voxel_mm) ** 1.5


@dataclass(frozen=True, eq=False)
class Quirks:
    """Draws one person's share of them. ``origins`` (V, 3) is where their voxels lie in the group's ``networks``."""

    sizes: Lifelike
    scanner: Scanner
    networks: Networks
    origins: np.ndarray
    rng: np.random.Generator

    def varied(self, maps: np.ndarray) -> np.ndarray:
        """``maps`` (C, V) with a new emphasis and new patches."""
        patches = self.sizes.patches * self._random(len(maps), _PATCH_FWHM_MM)
        return self._emphasized(maps, self.sizes.emphasis) + patches

    def in_task(self, maps: np.ndarray) -> np.ndarray:
        """The person's ``maps`` (C, V) as they are during a new task."""
        return self._emphasized(maps, self.sizes.task_state)

    def responding(self) -> np.ndarray:
        """Where each network responds to a new task, (C, V). Only the warp ties this to the person's maps."""
        shift = self.sizes.response_shift_mm / 3**0.5 * self._random(3, _SHIFT_FWHM_MM).T
        return self.varied(self.networks.at(self.origins + shift).T)

    def nuisance(self, volumes: int) -> list[Source]:
        """A new run's physiological noise, global signal and drift."""
        count, sizes = _PHYSIOLOGICAL_SOURCES, self.sizes
        physiology = sizes.physiology / count**0.5 * slow_noise(self.rng, volumes, count)
        ramp = np.linspace(-1, 1, volumes)[:, None]
        return [
            (physiology, self._random(count, _PATCH_FWHM_MM)),
            (sizes.global_signal * slow_noise(self.rng, volumes, 1), self.scanner.grey[None]),
            (sizes.drift * ramp / ramp.std(), self._random(1, _SHIFT_FWHM_MM)),
        ]

    def _emphasized(self, maps: np.ndarray, size: float) -> np.ndarray:
        return maps * np.exp(size * self._random(len(maps), _EMPHASIS_FWHM_MM))

    def _random(self, count: int, fwhm_mm: float) -> np.ndarray:
        return self.scanner.random_maps(self.rng, count, fwhm_mm)
