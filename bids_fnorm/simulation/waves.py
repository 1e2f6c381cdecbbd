"""Smooth random fields and warps that can be evaluated anywhere, with no interpolation."""

import numpy as np

_STEPS = 2


class Waves:
    """Random plane waves. Weighted by ``terms`` standard normal numbers, they sum to a field of variance 1."""

    def __init__(self, rng: np.random.Generator, count: int, wavelengths_mm: tuple[float, float]) -> None:
        directions = rng.standard_normal((3, count))
        directions /= np.linalg.norm(directions, axis=0)
        self._vectors = (2 * np.pi * directions / rng.uniform(*wavelengths_mm, count)).astype(np.float32)
        self.terms = 2 * count

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        """Each term's value (..., terms) at ``points_mm`` (..., 3)."""
        phases = points_mm @ self._vectors
        return np.concatenate([np.sin(phases), np.cos(phases)], axis=-1) / (self.terms / 2) ** 0.5

    def flow(self, points_mm: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Where points (..., 3) drift to, by midpoint steps; the opposite ``velocity`` brings them back."""
        points = points_mm.reshape(-1, 3)
        for _ in range(_STEPS):
            halfway = points + self.at(points) @ velocity / (2 * _STEPS)
            points = points + self.at(halfway) @ velocity / _STEPS
        return points.reshape(points_mm.shape)
