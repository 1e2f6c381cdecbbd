"""SPM's non-linear normalization (Ashburner and Friston 1999), which both papers use, without the affine.

The displacement is a sum of low-frequency cosines. It is fitted by a fixed number of Gauss-Newton steps,
together with a gain that varies linearly over the image. Nothing keeps the warp from folding.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, ndimage

from bids_fnorm.errors import DataError
from bids_fnorm.grid import FWHM_PER_SIGMA, Grid
from bids_fnorm.registration.orientation import from_spm_order, to_spm_order
from bids_fnorm.registration.warp import Warp
from bids_fnorm.separable import along_axes

_PENALTY_POWERS = {"membrane": 1, "bending": 2}
_GAINS = 4


@dataclass(frozen=True)
class DctSettings:
    """The defaults are the papers'. ``basis`` counts the cosines from left to right, back to front, and up.

    With ``as_spm`` two of SPM's slips are repeated, to compare with it: the cosines are shifted by one
    voxel while fitting but not when the field is written, and the smoothed source is rounded to 8 bits.
    """

    basis: tuple[int, ...] = (7, 8, 7)
    penalty: str = "membrane"
    weight: float = 0.01
    iterations: int = 12
    source_fwhm_mm: float = 8.0
    as_spm: bool = False


def fit_dct(
    source: np.ndarray, template: np.ndarray, grid: Grid, settings: DctSettings | None = None
) -> Warp:
    """The warp that makes ``source`` look like ``template``, both (X, Y, Z) on ``grid``."""
    settings = settings or DctSettings()
    pair, turned = to_spm_order(np.stack([source, template], axis=-1), grid)
    sigmas = settings.source_fwhm_mm / FWHM_PER_SIGMA / turned.voxel_mm
    radii = np.ceil(3.5 * sigmas).astype(int).tolist()  # SPM's kernel: the fit is sensitive even to its tails
    source = ndimage.gaussian_filter(pair[..., 0].astype(float), sigmas, mode="constant", radius=radii)
    if settings.as_spm:
        source = _eight_bits(source)
    model = _Model(_unit_level(source), _unit_level(pair[..., 1].astype(float)), turned.voxel_mm, settings)

    prior = _prior(model.counts, turned, settings)
    unknowns = np.zeros(len(prior))
    unknowns[-_GAINS] = 1
    least_variance, least_fwhm_mm = np.inf, 30.0
    for _ in range(settings.iterations):
        step = model.linearize(unknowns)
        if not step.squares:  # a perfect match leaves no noise to weigh the prior against
            break
        least_fwhm_mm = max(min(least_fwhm_mm, step.fwhm_mm), settings.source_fwhm_mm)
        independent = np.minimum(turned.voxel_mm * model.strides / (1.0645 * least_fwhm_mm), 1).prod()
        # SPM counts each point as a half. On a coarse grid that can be fewer than the unknowns.
        variance = step.squares / (independent * max(step.points / 2 - len(prior), step.points / 10))
        # SPM5, which brought in bending energy, relaxes the prior when the fit worsens; SPM99 does not.
        relaxed = min(1, least_variance / variance) if settings.penalty == "bending" else 1
        least_variance = min(least_variance, variance)
        penalty = relaxed * variance * prior
        step.curvature[np.diag_indices(len(prior))] += penalty
        unknowns -= _solve(step.curvature, step.slope + penalty * unknowns)

    bases = [_cosines(n, k, np.arange(n))[0] for n, k in zip(turned.shape, model.counts, strict=True)]
    shift = np.stack([along_axes(part, bases) for part in model.coefficients(unknowns)], axis=-1)
    return Warp(grid, from_spm_order(Warp.from_voxels(turned, shift).displacement_mm, grid))


@dataclass(frozen=True)
class _Step:
    """J'J (its upper triangle) and J'r; the residual's sum of squares, size and smoothness."""

    curvature: np.ndarray
    slope: np.ndarray
    squares: float
    points: int
    fwhm_mm: float


class _Model:
    """The residual ``source(x + shift(x)) - gain(x) * template(x)`` on a lattice of voxels."""

    def __init__(self, source: np.ndarray, template: np.ndarray, voxel_mm: np.ndarray, settings: DctSettings):
        shape = source.shape
        self.counts = tuple(min(k, n) for k, n in zip(settings.basis, shape, strict=True))
        self.strides = np.maximum(np.floor(settings.source_fwhm_mm / (2 * voxel_mm) + 0.5), 1).astype(int)
        self._margins = np.floor(settings.source_fwhm_mm / voxel_mm + 0.5)
        self._source, self._voxel_mm = np.ascontiguousarray(source), voxel_mm
        axes = [np.arange(0, n - 1, stride) for n, stride in zip(shape, self.strides, strict=True)]
        self._lattice = np.stack(np.meshgrid(*axes, indexing="ij"))
        if not self._inside(self._lattice).any():
            raise DataError(f"A grid of {shape} voxels is too thin for the DCT fit. Use --method diffeo.")
        self._template, self._template_gradient = _trilinear(np.ascontiguousarray(template), self._lattice)
        pairs = [
            _cosines(n, k, x + settings.as_spm) for n, k, x in zip(shape, self.counts, axes, strict=True)
        ]
        self._bases, self._slopes = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        self._products = [np.einsum("xi,xj->ijx", b, b).reshape(-1, len(b)) for b in self._bases]

    def coefficients(self, unknowns: np.ndarray) -> np.ndarray:
        """The cosines' weights (3, I, J, K), in voxels."""
        return unknowns[:-_GAINS].reshape(3, *self.counts)

    def linearize(self, unknowns: np.ndarray) -> _Step:
        """The normal equations at ``unknowns``: the coefficients, then the gain and its three trends."""
        coefficients = self.coefficients(unknowns)
        points = self._lattice + np.stack([along_axes(part, self._bases) for part in coefficients])
        inside = self._inside(points)
        values, gradient = _trilinear(self._source, points * inside)
        gradient *= inside
        trends = np.concatenate([inside[None], (points + 1) * inside])
        gain = np.tensordot(unknowns[-_GAINS:], trends, 1)
        residual = values * inside - gain * self._template
        columns = np.concatenate([-trends * self._template, residual[None]])

        size, transposed = int(np.prod(self.counts)), [basis.T for basis in self._bases]
        system = np.zeros((len(unknowns), len(unknowns) + 1))
        blocks = [slice(axis * size, (axis + 1) * size) for axis in range(3)]
        for a, b in combinations_with_replacement(range(3), 2):
            block = along_axes(gradient[a] * gradient[b], self._products).reshape(np.repeat(self.counts, 2))
            system[blocks[a], blocks[b]] = block.transpose(0, 2, 4, 1, 3, 5).reshape(size, size)
        for axis, column in np.ndindex(3, len(columns)):
            system[blocks[axis], 3 * size + column] = along_axes(
                gradient[axis] * columns[column], transposed
            ).ravel()
        flat = columns.reshape(len(columns), -1)
        system[-_GAINS:, 3 * size :] = flat[:_GAINS] @ flat.T

        squares = float(flat[-1] @ flat[-1])
        roughness = [self._roughness(axis, coefficients, gradient, gain) for axis in range(3)]
        fwhm_mm = np.mean(self._voxel_mm * np.sqrt(4 * np.log(2) * squares / np.maximum(roughness, 1e-30)))
        return _Step(system[:, :-1], system[:, -1], squares, int(inside.sum()), float(fwhm_mm))

    def _roughness(
        self, axis: int, coefficients: np.ndarray, gradient: np.ndarray, gain: np.ndarray
    ) -> float:
        """Sum of squares of the residual's derivative along ``axis``."""
        bases = [self._slopes[a] if a == axis else self._bases[a] for a in range(3)]
        change = gradient[axis] - gain * self._template_gradient[axis]
        for part, along in zip(coefficients, gradient, strict=True):
            change += along_axes(part, bases) * along
        return float(np.vdot(change, change))

    def _inside(self, points: np.ndarray) -> np.ndarray:
        """Where ``points`` (3, ...) are clear of the rim that smoothing has darkened."""
        limits = zip(points, self._margins, self._source.shape, strict=True)
        return np.all([(x >= margin) & (x < size - 1 - margin) for x, margin, size in limits], axis=0)


def _cosines(size: int, count: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal DCT-II basis (positions, count) of an axis of ``size`` voxels, and its derivative."""
    rates = np.pi * np.arange(count) / size
    scale, phases = np.sqrt(np.where(rates, 2, 1) / size), np.outer(positions + 0.5, rates)
    return scale * np.cos(phases), -scale * rates * np.sin(phases)


def _prior(counts: tuple[int, ...], grid: Grid, settings: DctSettings) -> np.ndarray:
    """Each unknown's precision. A plain shift and the gains are free."""
    extents_mm = np.array(grid.shape) * grid.voxel_mm
    frequency = np.square(np.pi * np.indices(counts).reshape(3, -1).T / extents_mm).sum(axis=1)
    energy = np.outer(grid.voxel_mm**2, frequency) ** _PENALTY_POWERS[settings.penalty]
    return np.append(settings.weight * energy, np.zeros(_GAINS))


def _trilinear(volume: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (...) and the interpolant's gradient (3, ...) at ``points`` (3, ...) short of the last plane."""
    low = points.astype(np.intp)
    x, y, z = points - low
    plane, row = volume[0].size, volume.shape[2]
    flat, first = volume.ravel(), low[0] * plane + low[1] * row + low[2]

    def along_z(offset: int) -> tuple[np.ndarray, np.ndarray]:
        near = flat[offset:].take(first)
        rise = flat[offset + 1 :].take(first) - near
        return near + z * rise, rise

    def along_y(offset: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (near, near_z), (far, far_z) = along_z(offset), along_z(offset + row)
        far -= near
        return near + y * far, far, near_z + y * (far_z - near_z)

    (near, near_y, near_z), (far, far_y, far_z) = along_y(0), along_y(plane)
    far -= near
    return near + x * far, np.stack([far, near_y + x * (far_y - near_y), near_z + x * (far_z - near_z)])


def _unit_level(volume: np.ndarray) -> np.ndarray:
    """Divide by SPM's "global". Its cut-off is kept from going negative, as a zero-mean map's would."""
    bright = volume[volume > max(volume.mean() / 8, 0)]
    if not bright.size or not np.isfinite(volume).all():
        raise DataError("An image for the DCT fit is empty or not finite. Check the subject's fitted runs.")
    return volume / bright.mean()


def _eight_bits(volume: np.ndarray) -> np.ndarray:
    low = volume.min(axis=(0, 1))
    step = np.maximum(volume.max(axis=(0, 1)) - low, 1e-30) / 255
    return low + step * np.floor((volume - low) / step + 0.5)


def _solve(upper: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        factor = linalg.cho_factor(upper.T, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise DataError(
            "The images do not determine the DCT warp. Raise --regularization or lower --dct-basis."
        ) from None
    return linalg.cho_solve(factor, right, check_finite=False)
