"""The one test across subjects. Maps are read one at a time, so memory does not grow with the cohort."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fnorm.errors import DataError
from bids_fnorm.statistics.partition import ROUNDING, Partition, partition, spans_constant
from bids_fnorm.statistics.unequal_variances import cautious_dof, welch_f


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That ``weights`` (Q, P) times the coefficients of the design ``matrix`` (N, P) are 0. A row is a subject.

    The test is by t, or by F with ``f``, several rows of weights or several ``measures``. Subjects with the same
    label in ``variance_groups`` (N,) share a variance; without them everyone does. With several ``measures``
    each subject brings that many maps, which may be correlated, and one row of weights is tested in all at once.
    """

    matrix: np.ndarray
    weights: np.ndarray
    f: bool = False
    variance_groups: np.ndarray | None = None
    measures: int = 1

    @property
    def statistic(self) -> str:
        """The name of its statistic: "t" or "F"."""
        return "F" if self.f or self.measures > 1 or len(np.atleast_2d(self.weights)) > 1 else "t"

    @cached_property
    def model(self) -> Partition:
        """The design as it is fitted. Raises ``DataError`` as ``check`` does."""
        weights = np.atleast_2d(np.asarray(self.weights, float))
        model = partition(np.asarray(self.matrix, float), weights, self.variance_groups)
        if self.measures > 1 and model.tested > 1:
            raise DataError(
                "Repeated measures can be tested for one effect at a time. Use one row of weights."
            )
        if self.measures > 1 and model.own_dof.min() < self.measures - 1e-6:
            raise DataError(
                f"{len(model.basis)} subjects are too few for a test of {self.measures} measures at once. "
                "Add subjects or use fewer --covariates."
            )
        return model

    def check(self) -> None:
        """Raise ``DataError`` if the effect cannot be estimated, or too few subjects are left to test it."""
        _ = self.model


@dataclass(frozen=True, eq=False)
class LinearTest:
    """The ``statistic``, t or F, and its ``p``, each (V,); two-sided for t. Where nothing varies they are 0 and 1.

    ``effect`` (V,) is the contrast's value, and None for F. ``dof`` is a number, or (V,) where it follows the
    groups' variances; F has ``numerator_dof`` too. ``heights`` (V,) is what permutations enhance: t for one
    effect, and for several the root of Wald's statistic, to which F is proportional if all have one variance.
    """

    statistic: np.ndarray
    p: np.ndarray
    effect: np.ndarray | None
    dof: int | np.ndarray
    numerator_dof: int
    heights: np.ndarray


def linear_test(maps: Iterable[np.ndarray], hypothesis: Hypothesis) -> LinearTest:
    """Test ``hypothesis`` on ``maps``, one for each of its rows: (V,), or (measures, V). V may be several axes."""
    from scipy.special import fdtrc, stdtr

    model, measures = hypothesis.model, hypothesis.measures
    origin, projections, squares = _sums(maps, model, measures)
    betas = projections.sum(0)
    residuals = model.residuals(betas, projections, squares)
    if not spans_constant(model.nuisance):
        betas += np.multiply.outer(model.basis.sum(0), origin)
    heights, size = model.heights(betas, residuals, squares), model.tested * measures

    dof: int | np.ndarray = model.dof - measures + 1
    f = heights**2 * (dof / model.dof / size)
    if len(model.groups) > 1 and size == 1:
        own = residuals[:, 0, 0].clip(0)
        constant = own.sum(0) <= ROUNDING * np.finfo(float).eps * squares[:, 0, 0].sum(0)
        dof = cautious_dof(model, np.where(constant, 1, own))
    elif len(model.groups) > 1:
        f, dof = welch_f(model, heights**2, betas, residuals)
    if hypothesis.statistic == "F":
        return LinearTest(f, fdtrc(size, dof, f), None, dof, size, heights)
    return LinearTest(heights, 2 * stdtr(dof, -np.abs(heights)), model.scale * betas[0, 0], dof, 1, heights)


def _sums(maps: Iterable[np.ndarray], model: Partition, measures: int) -> tuple[np.ndarray, ...]:
    """An origin (M, V), and about it each group's projections (G, R, M, V) and squares (G, M, M, V).

    The origin is the first map where the design has a constant, so that the sums do not cancel.
    """
    rows = zip(maps, model.basis, model.groups.argmax(0), strict=True)
    for number, (given, row, group) in enumerate(rows):
        values = np.asarray(given, float) if measures > 1 else np.asarray(given, float)[None]
        if len(values) != measures:
            raise ValueError(f"a subject has {len(values)} maps, and the hypothesis {measures} measures")
        if not number:
            origin = values.copy() if spans_constant(model.basis) else np.zeros_like(values)
            projections = np.zeros((len(model.groups), len(row), *values.shape))
            squares = np.zeros((len(model.groups), measures, *values.shape))
        shifted = values - origin
        projections[group] += np.multiply.outer(row, shifted)
        squares[group] += shifted * shifted[:, None]
    return origin, projections, squares
