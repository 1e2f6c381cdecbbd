"""Degrees of freedom where each group has its own variance.

Taken at the estimated variances alone, one that comes out low by chance raises both the statistic and its degrees
of freedom. The smallest p values, on which the false discovery rate rests, are then several times too small.
"""

from collections.abc import Iterator

import numpy as np

from bids_fnorm.statistics.partition import Partition

_DOUBT = 1.5  # standard errors of the log of a group's variance over the others'


def cautious_dof(model: Partition, residuals: np.ndarray) -> np.ndarray:
    """The degrees of freedom (...) of t, from the groups' residual sums of squares (G, ...).

    They are the least of Satterthwaite's for equal variances, and for any one group's variance in doubt.
    """
    groups, weights = model.groups.astype(float), model.mixing[:, 0, 0]
    leftover = np.eye(len(model.basis)) - model.basis @ model.basis.T
    form = (leftover * (weights @ groups)) @ leftover
    # With the groups' variances v, the squared standard error has the mean m v and the variance 2 v S v.
    means, spreads = groups @ form.diagonal(), groups @ form**2 @ groups.T
    variances = np.moveaxis(np.where(residuals[_involved(model)].any(0), residuals, 1), 0, -1) / model.own_dof
    plausible = [np.ones_like(variances), *(variances * doubt for doubt in _doubts(model))]
    return np.min([(one @ means) ** 2 / ((one @ spreads) * one).sum(-1) for one in plausible], axis=0)


def welch_f(
    model: Partition, wald: np.ndarray, betas: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F and its denominator's degrees of freedom (...), given Wald's statistic. See ``Partition.residuals``.

    F is Johansen's (1980), which for groups alone is Welch's analysis of variance. Its degrees of freedom are the
    least of his, and of Satterthwaite's for the contrast that has the largest t, with any one variance in doubt.
    """
    size, tested = model.tested * residuals.shape[1], wald > 0  # elsewhere variances may be 0 or missing
    parts = np.einsum("gab,gij...->g...aibj", model.mixing, residuals).reshape(-1, *wald.shape, size, size)
    parts[:, ~tested] = np.eye(size)
    precision = np.linalg.inv(parts.sum(0))
    shares = precision @ parts
    spread = np.einsum("...ij,...ji->...", shares, shares) + np.einsum("...ii->...", shares) ** 2
    excess = np.tensordot(0.5 / model.own_dof, spread, 1)
    dof = size * (size + 2) / (3 * excess)

    effects = np.where(tested, betas[: model.tested].reshape(size, *wald.shape), 1)
    best = np.einsum("...ij,j...->...i", precision, effects)
    variances = np.einsum("...i,g...ij,...j->...g", best, parts, best)
    for doubt in _doubts(model):
        moved = variances * doubt
        dof = np.minimum(dof, moved.sum(-1) ** 2 / (moved**2 @ (1 / model.own_dof)))
    return wald / (size + 2 * excess * (size - 1) / (size + 2)), dof


def _involved(model: Partition) -> np.ndarray:
    """The groups whose variance matters to the test."""
    weights = model.mixing.trace(0, 1, 2)
    return np.flatnonzero(weights > 1e-9 * weights.max())


def _doubts(model: Partition) -> Iterator[np.ndarray]:
    """Factors (G,) that each raise one group's variance by ``_DOUBT``."""
    involved = _involved(model)
    for group in involved:
        own = model.own_dof[group]
        others = model.own_dof[involved].sum() - own or np.inf
        yield np.where(
            np.arange(len(model.groups)) == group, np.exp(_DOUBT * np.sqrt(2 / own + 2 / others)), 1
        )
