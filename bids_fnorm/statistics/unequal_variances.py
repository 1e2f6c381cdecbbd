"""Degrees of freedom where each group has its own variance."""

import numpy as np

from bids_fnorm.statistics.partition import Partition

_DOUBT = 1.5  # standard errors of the log of a group's variance over the others'


def cautious_dof(model: Partition, residuals: np.ndarray) -> np.ndarray:
    """The degrees of freedom (...) of t, from the groups' residual sums of squares (G, ...).

    They are the least of Satterthwaite's for equal variances, and for any one group's variance moved by
    ``_DOUBT``. Taken at the estimate alone, a variance that comes out low by chance raises both t and its degrees
    of freedom. The smallest p values, on which the false discovery rate rests, are then several times too small.
    """
    groups, weights = model.groups.astype(float), model.mixing[:, 0, 0]
    leftover = np.eye(len(model.basis)) - model.basis @ model.basis.T
    form = (leftover * (weights @ groups)) @ leftover
    # With the groups' variances v, the squared standard error has the mean m v and the variance 2 v S v.
    means, spreads = groups @ form.diagonal(), groups @ form**2 @ groups.T

    def satterthwaite(variances: np.ndarray) -> np.ndarray:
        return (variances @ means) ** 2 / ((variances @ spreads) * variances).sum(-1)

    involved = np.flatnonzero(weights > 1e-9 * weights.max())
    variances = np.moveaxis(np.where(residuals[involved].any(0), residuals, 1), 0, -1) / model.own_dof
    dof = np.full(variances.shape[:-1], satterthwaite(np.ones(len(groups))))
    for group in involved if len(involved) > 1 else ():
        own = model.own_dof[group]
        doubt = np.exp(_DOUBT * np.sqrt(2 / own + 2 / (model.own_dof[involved].sum() - own)))
        dof = np.minimum(dof, satterthwaite(variances * np.where(np.arange(len(groups)) == group, doubt, 1)))
    return dof


def welch_f(model: Partition, wald: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and its denominator's degrees of freedom (...), from Wald's statistic and ``residuals`` (G, M, M, ...).

    This is Johansen's (1980) approximation, which for groups alone is Welch's (1951) analysis of variance.
    """
    size = model.tested * residuals.shape[1]
    parts = np.einsum("gab,gij...->g...aibj", model.mixing, residuals).reshape(-1, *wald.shape, size, size)
    parts[:, ~(wald > 0)] = np.eye(size)  # there the variances may be 0 or missing
    shares = np.linalg.solve(parts.sum(0), parts)
    spread = np.einsum("...ij,...ji->...", shares, shares) + np.einsum("...ii->...", shares) ** 2
    doubt = np.tensordot(0.5 / model.own_dof, spread, 1)
    return wald / (size + 2 * doubt * (size - 1) / (size + 2)), size * (size + 2) / (3 * doubt)
