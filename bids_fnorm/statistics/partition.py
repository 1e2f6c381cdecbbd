"""A group design split into what is tested and what is adjusted for, and the statistic that follows."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.errors import DataError

ROUNDING = 450  # a residual under this many machine epsilons of its sum of squares is none
_NEGLIGIBLE = 1e-8  # of a singular value, against the largest
_NO_COLUMN = 1e-13  # of a column's length, against the longest


@dataclass(frozen=True, eq=False)
class Partition:
    """An orthonormal ``basis`` (N, R) of a design, whose first ``tested`` columns, Q, hold the hypothesis.

    With one of those, the effect is ``scale`` times its coefficient. Each of G ``groups`` (G, N) has its own
    variance, on ``own_dof`` (G,) degrees of freedom, and its own part ``grams`` (G, R, R) of the basis's
    products. The tested coefficients' covariance is the sum of the groups' residual sums of squares, each
    times its ``mixing`` (G, Q, Q).
    """

    basis: np.ndarray
    tested: int
    scale: float
    groups: np.ndarray
    own_dof: np.ndarray
    grams: np.ndarray
    mixing: np.ndarray

    @property
    def dof(self) -> int:
        """The residual degrees of freedom of the whole design."""
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def nuisance(self) -> np.ndarray:
        """The basis (N, R - Q) of what is left of the design if the null hypothesis holds."""
        return self.basis[:, self.tested :]

    def residuals(self, betas: np.ndarray, projections: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Each group's residual sums of squares and products (G, M, M, ...) of M measures.

        ``projections`` (G, R, M, ...) are of its subjects on the basis, and add up to ``betas`` (R, M, ...).
        ``squares`` (G, M, M, ...) are its subjects' sums of squares and products.
        """
        if len(self.groups) == 1:
            return squares - np.einsum("ri...,rj...->ij...", betas, betas)
        halves = np.tensordot((self.grams / 2).astype(betas.dtype), betas, 1)
        halves -= projections
        crossed = np.einsum("ri...,grj...->gij...", betas, halves)
        return squares + crossed + crossed.swapaxes(1, 2)

    def heights(self, betas: np.ndarray, residuals: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """t (...), or for several effects the root of Wald's statistic. It is 0 where nothing varies."""
        size = self.tested * betas.shape[1]
        effects, mixing = (
            betas[: self.tested].reshape(size, *betas.shape[2:]),
            self.mixing.astype(betas.dtype),
        )
        covariance = np.tensordot(mixing, residuals, (0, 0)).reshape(size, size, *effects.shape[1:])
        # The variance that rounding alone can give, also by way of groups that have no weight.
        reach = mixing.diagonal(0, 1, 2) + 1e-6 * mixing.max()
        least = np.einsum("ga,gii...->ai...", reach * (ROUNDING * np.finfo(betas.dtype).eps), squares)
        least = least.reshape(size, *least.shape[2:])
        if size == 1:
            return effects[0] / np.sqrt(np.where(covariance[0, 0] <= least[0], np.inf, covariance[0, 0]))
        wald, singular = np.zeros_like(effects[0]), np.zeros(effects.shape[1:], bool)
        for floor in least:  # Gaussian elimination, in all voxels at once
            singular |= covariance[0, 0] <= floor
            pivot = np.where(singular, np.inf, covariance[0, 0])
            wald += effects[0] ** 2 / pivot
            slopes = covariance[1:, 0] / pivot
            effects = effects[1:] - slopes * effects[0]
            covariance = covariance[1:, 1:] - slopes[:, None] * covariance[0, 1:]
        return np.sqrt(np.where(singular, 0, wald))


def partition(matrix: np.ndarray, weights: np.ndarray, variance_groups: np.ndarray | None) -> Partition:
    """Split ``matrix`` (N, P) by the rows of ``weights`` (Q, P). Raises ``DataError`` if that allows no test."""
    if not (np.isfinite(matrix).all() and np.isfinite(weights).all()):
        raise DataError(
            "A value of the group model is missing for some subjects. Fill it in or leave them out."
        )
    if not weights.any():
        raise DataError("All weights of the group contrast are 0, so it tests nothing. Correct them.")
    if not len(matrix):
        raise DataError("0 subjects are too few for a group model. Add subjects.")
    # Columns of one length, so that nothing depends on their units.
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.where(lengths > _NO_COLUMN * lengths.max(), lengths, lengths.max() or 1)
    left, values, right = _singular(matrix / lengths)
    if len(matrix) <= len(values):
        raise DataError(
            f"{len(matrix)} subjects are too few for a group model of {matrix.shape[1]} columns. "
            "Add subjects or use fewer --covariates."
        )
    wanted = weights[weights.any(1)] / lengths
    beyond = np.linalg.norm(wanted - wanted @ right.T @ right, axis=1)
    if (beyond > 1e-6 * np.linalg.norm(wanted, axis=1)).any():
        raise DataError(
            "The tested effect cannot be estimated: it is the same in everyone, or other columns of the group "
            "model determine it. Leave the column that does so out of --covariates or the model."
        )
    readouts = wanted @ right.T / values
    sizes = np.linalg.norm(readouts, axis=1)
    tested = len(_singular(readouts / sizes[:, None])[1])
    rotation = np.linalg.svd(readouts / sizes[:, None])[2]
    rotation[0] *= np.sign(rotation[0] @ readouts[0]) or 1
    basis = left @ rotation.T

    labels = np.zeros(len(matrix), int) if variance_groups is None else np.asarray(variance_groups)
    groups = labels == np.unique(labels)[:, None]
    own_dof = groups @ (1 - (basis**2).sum(1))
    if own_dof.min() < 1e-6:
        raise DataError(
            "One group has too few subjects for its variance to be estimated. "
            "Add subjects or use fewer --covariates."
        )
    grams = np.array([basis[group].T @ basis[group] for group in groups])
    mixing = grams[:, :tested, :tested] / own_dof[:, None, None]
    if tested == 1 and len(groups) > 1 and own_dof.sum() > 2.5:
        mixing = _unbiased(mixing, grams, own_dof, groups.sum(1))
    return Partition(basis, tested, float(sizes[0]), groups, own_dof, grams, mixing)


def spans_constant(basis: np.ndarray) -> bool:
    """Whether the orthonormal ``basis`` (N, R) can fit a value that everyone shares."""
    return bool(np.abs(basis @ basis.sum(0) - 1).max() < _NEGLIGIBLE)


def _singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _NEGLIGIBLE * values[0]
    return left[:, kept], values[kept], right[kept]


def _unbiased(mixing: np.ndarray, grams: np.ndarray, own_dof: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Covariates carry each group's noise into the others' residuals. Undo that in ``mixing``, where it can be."""
    carried = np.diag(2 * own_dof - counts) + np.einsum("gij,hij->gh", grams, grams)
    weights = np.linalg.lstsq(carried, grams[:, 0, 0], rcond=1e-6)[0]
    return weights[:, None, None] if weights.min() > 0 else mixing
