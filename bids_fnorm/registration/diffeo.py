"""The invertible fit of many network maps at once: Gauss-Newton on a stationary velocity field."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from bids_fnorm.compiled import kernel
from bids_fnorm.correlation import column_products
from bids_fnorm.grid import Grid
from bids_fnorm.registration import kernels
from bids_fnorm.registration.interpolation import sample, spline_gradients
from bids_fnorm.registration.noise import from_spectra, gains, whitened
from bids_fnorm.registration.velocity import Basis, Prior

_CHANCE_Z = 2.0
# Of the signal's energy: filtering and warping do not quite commute, so no match is perfect.
_MODEL_ERROR = 0.1
_LONGEST_STEP_MM = 15.0
_SOLVER_STEPS, _SOLVER_TOLERANCE = 25, 1e-3


@dataclass(frozen=True, eq=False)
class Pair:
    """A subject's ``maps`` and the ``target`` for them, both (X, Y, Z, C) on ``grid`` and ``faded``.

    ``own_mask`` and ``target_mask`` (X, Y, Z) say where each has data. If the maps are ``mixed``, each may
    hold any of the target's networks, as short runs make them do. Only the networks that ``pull`` (C,) marks
    move the warp.
    """

    maps: np.ndarray
    own_mask: np.ndarray
    target: np.ndarray
    target_mask: np.ndarray
    grid: Grid
    mixed: bool = True
    pull: np.ndarray | bool = True


def fit_diffeo(pair: Pair, prior: Prior, start_mm: np.ndarray | None = None, steps: int = 6) -> np.ndarray:
    """The velocity (X, Y, Z, 3), in RAS mm, whose ``diffeomorphism`` aligns the maps with their target."""
    fit = Fit(pair)
    coefficients = fit.basis.zeros() if start_mm is None else fit.basis.coefficients(start_mm)
    for _ in range(steps):
        coefficients = fit.linearized(coefficients).solve(prior)
    return fit.basis.velocity_mm(coefficients)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The misfit near ``start``: its ``curvature`` (3, 3, cells...) and ``slope`` (3, cells...)."""

    basis: Basis
    start: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray

    def solve(self, prior: Prior) -> np.ndarray:
        """The most probable coefficients, by conjugate gradients in units of the prior's spread."""
        basis, variances = self.basis, prior.variances(self.basis.frequencies)
        spread = np.sqrt(variances)
        damping = 1 / (1 + variances * np.trace(self.curvature).sum() / 3)
        residual = -basis.from_cells(self.slope) * spread - self.start / spread
        step, direction = np.zeros_like(residual), damping * residual
        size = first = np.vdot(residual, direction)
        for _ in range(_SOLVER_STEPS):
            if size <= _SOLVER_TOLERANCE * first:
                break
            force = np.einsum("ab...,b...->a...", self.curvature, basis.on_cells(direction * spread))
            response = basis.from_cells(force) * spread + direction
            length = size / np.vdot(direction, response)
            step += length * direction
            residual -= length * response
            size, previous = np.vdot(residual, damping * residual), size
            direction = damping * residual + size / previous * direction
        step *= spread
        field_mm = basis.on_cells(step)
        if np.abs(field_mm).max() > _LONGEST_STEP_MM:  # cut back only where the linear model cannot hold
            step = basis.from_cells(np.clip(field_mm, -_LONGEST_STEP_MM, _LONGEST_STEP_MM)) / field_mm[0].size
        return self.start + step


class Fit:
    """A pair made ready for fitting.

    Only the target's gradients are used. The subject's are noisy, and would reward the warp for moving
    to points between voxels, where interpolation hides noise.
    """

    def __init__(self, pair: Pair) -> None:
        self.basis, self._pull = Basis(pair.grid), np.reshape(pair.pull, (-1, 1))
        self._patterns = _mixed_patterns if pair.mixed else _plain_patterns
        maps, target, self._independent = whitened(pair.maps, pair.target, pair.grid)
        self._splines, target = from_spectra(maps, as_splines=True), from_spectra(target)
        self._own_mask = pair.own_mask.astype(np.float32)
        self._rows = np.flatnonzero(pair.target_mask)
        self._voxels = np.argwhere(pair.target_mask).astype(np.float32)
        self._target, *self._gradients = (
            volumes.reshape(-1, maps.shape[3]).take(self._rows, axis=0)
            for volumes in (target, *spline_gradients(target, pair.grid.voxel_mm))
        )
        self._gram = (self._target.T @ self._target).astype(float)

    def linearized(self, coefficients: np.ndarray) -> Quadratic:
        """The misfit near ``coefficients``. A pattern counts by its strength over its noise in this subject."""
        points = self.basis.flow(coefficients, self._voxels)
        maps = kernels.cubic(self._splines, points)
        rotation, mixing = (
            matrix.astype(np.float32)
            for matrix in self._patterns(maps, self._target, self._gram, self._independent)
        )
        residual = maps @ rotation
        residual -= self._target @ mixing
        gradients = [slope @ (mixing * self._pull) for slope in self._gradients]
        terms = np.zeros((self._own_mask.size, 9), np.float32)
        covered = sample(self._own_mask, points, "linear")
        _normal_terms(*gradients, residual, covered, self._rows, terms)
        pooled = self.basis.pooled(terms.reshape(*self._own_mask.shape, 9))
        return Quadratic(
            self.basis, coefficients, pooled[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])], pooled[6:]
        )


def _mixed_patterns(
    maps: np.ndarray, target: np.ndarray, gram: np.ndarray, independent: float
) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (C, C) that turn ``maps`` and ``target`` (V, C) into like patterns, with independent unit noise.

    Networks whose time courses happen to be alike share each other's maps. That is signal, not noise, once the
    maps are regressed on the whole target. ``gram`` (C, C) is the target's, and ``independent`` the share of the
    voxels that count as samples.
    """
    cross, own = ((each.T @ maps).astype(float) for each in (target, maps))
    mixing = np.linalg.pinv(gram, 1e-6, hermitian=True) @ cross
    signal = cross.T @ mixing
    noise = (own - (1 - _MODEL_ERROR) * signal) / (independent * len(maps))
    strength, rotation = eigh(
        signal, noise + (1e-5 * np.trace(noise) / len(noise) + 1e-30) * np.eye(len(noise))
    )
    rotation = rotation * _beyond_chance(strength / len(gram))
    return rotation, mixing @ rotation


def _plain_patterns(
    maps: np.ndarray, target: np.ndarray, gram: np.ndarray, independent: float
) -> tuple[np.ndarray, np.ndarray]:
    """As ``_mixed_patterns``, where each map shows its own network alone."""
    gain = gains(maps, target)
    signal = gain**2 * np.diagonal(gram)
    noise = (
        np.maximum(column_products(maps, maps) - (1 - _MODEL_ERROR) * signal, 0) / (independent * len(maps))
        + 1e-30
    )
    scale = _beyond_chance(signal / noise) / np.sqrt(noise)
    return np.diag(scale), np.diag(scale * gain)


def _beyond_chance(strength: np.ndarray) -> np.ndarray:
    """A pattern that shows no more than chance would have it, a ``strength`` of 1, must not pull at all."""
    return np.sqrt(np.maximum(1 - _CHANCE_Z**2 / np.maximum(strength, 1), 0))


@kernel
def _normal_terms(
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    residual: np.ndarray,
    covered: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out[rows]`` with six curvatures and three slopes, summed over the columns of arrays (V, C)."""
    for v in range(len(rows)):
        xx = xy = xz = yy = yz = zz = sx = sy = sz = np.float32(0)
        for c in range(residual.shape[1]):
            x, y, z = gx[v, c], gy[v, c], gz[v, c]
            e = residual[v, c]
            xx, xy, xz = xx + x * x, xy + x * y, xz + x * z
            yy, yz, zz = yy + y * y, yz + y * z, zz + z * z
            sx, sy, sz = sx + e * x, sy + e * y, sz + e * z
        for term, total in enumerate((xx, xy, xz, yy, yz, zz, sx, sy, sz)):
            out[rows[v], term] = covered[v] * total
