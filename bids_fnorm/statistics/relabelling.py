"""The ways of relabelling subjects that a null hypothesis allows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from bids_fnorm.statistics.linear import Hypothesis
from bids_fnorm.statistics.partition import spans_constant


@dataclass(frozen=True, eq=False)
class Relabellings:
    """``count`` relabellings of the design ``basis`` (N, R): ``flips`` of its rows' signs, or else their order.

    Subjects with one of the ``labels`` (N,) have the same row. If ``exhaustive`` these are all that exist, and
    the first is the study as it was. Otherwise each is drawn from ``seed`` and its own number alone.
    """

    basis: np.ndarray
    labels: np.ndarray
    flips: bool
    count: int
    exhaustive: bool
    seed: int

    @classmethod
    def of(cls, hypothesis: Hypothesis, asked: int, seed: int) -> "Relabellings":
        """As many as are ``asked`` for, or all if there are no more.

        Subjects can change places only if they have one variance, and that leaves their mean as it was. So signs
        are flipped where groups have their own variances or the mean is tested.
        """
        model = hypothesis.model
        flips = len(model.groups) > 1 or not spans_constant(model.nuisance)
        labels = np.unique(np.asarray(hypothesis.matrix, float), axis=0, return_inverse=True)[1].ravel()
        if flips:
            possible = 2 ** (len(labels) - 1)  # flipping everyone changes no two-sided test
        else:
            possible = math.factorial(len(labels)) // math.prod(map(math.factorial, np.bincount(labels)))
        return cls(model.basis, labels, flips, min(asked, possible), possible <= asked, seed)

    @property
    def numbers(self) -> range:
        """The numbers of those that differ from the study as it was, or were drawn."""
        return range(self.exhaustive, self.count)

    def bases(self, numbers: range) -> np.ndarray:
        """The relabelled designs (B, N, R) with these consecutive ``numbers``."""
        subjects = len(self.labels)
        if not self.exhaustive:
            draws = [np.random.default_rng([self.seed, number]) for number in numbers]
            if self.flips:
                return np.array([1 - 2 * rng.integers(2, size=(subjects, 1)) for rng in draws]) * self.basis
            return self.basis[np.array([rng.permutation(subjects) for rng in draws])]
        if self.flips:
            return (1 - 2 * (np.array(numbers)[:, None] >> np.arange(subjects) & 1))[..., None] * self.basis
        by_label = np.argsort(self.labels, kind="stable")
        places = _arrangements(tuple(by_label.tolist()), tuple(np.bincount(self.labels).tolist()))
        return self.basis[by_label[np.argsort(list(islice(places, numbers.start, numbers.stop)), axis=1)]]


def _arrangements(free: tuple[int, ...], counts: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Every way to deal the ``free`` places out to labels that take ``counts`` of them. The first keeps their order."""
    if len(counts) == 1:
        yield free
        return
    for taken in combinations(free, counts[0]):
        for rest in _arrangements(tuple(place for place in free if place not in taken), counts[1:]):
            yield taken + rest
