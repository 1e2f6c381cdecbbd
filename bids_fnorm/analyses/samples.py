"""Who enters the tests of networks, connections and loadings: everyone or two groups, with their covariates.

The tests of contrast maps and of the warps allow more designs, and are planned in ``inputs/group_tests/``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.errors import DataError
from bids_fnorm.statistics.group import fdr, one_sample, two_sample


@dataclass(frozen=True, eq=False)
class Sample:
    """N ``subjects`` and their ``covariates`` (N, C); ``in_first`` (N,) is None in a one-sample test."""

    subjects: list[str]
    covariates: np.ndarray
    in_first: np.ndarray | None

    def rows(self, subjects: Sequence[str]) -> list[int]:
        """Where each of this sample's subjects stands in ``subjects``."""
        return [subjects.index(subject) for subject in self.subjects]

    def difference(self, values: np.ndarray) -> dict[str, Any]:
        """Table columns of the two-sample tests of ``values`` (N, M); q is adjusted across the M."""
        in_first = np.asarray(self.in_first)
        test = two_sample(values, in_first, self.covariates)
        means = {"mean_first": values[in_first].mean(0), "mean_second": values[~in_first].mean(0)}
        return means | {
            "difference": test.effect,
            "t": test.t,
            "dof": test.dof,
            "p": test.p,
            "q": fdr(test.p),
        }


def adjustment(cohort: Cohort) -> str:
    """The covariates, as a clause of the methods text; empty if there are none."""
    covariates = ", ".join(cohort.design.entered)
    return f", adjusted for {covariates}" if covariates else ""


def comparison_wording(cohort: Cohort, level: float, family: str) -> str:
    """How ``Sample.difference`` compared the groups across a ``family`` of tests, for the methods text."""
    return (
        f"two-sample t-tests with unequal variances ({' minus '.join(group_names(cohort))}){adjustment(cohort)}, "
        f"at a false discovery rate of {level:g} across {family}"
    )


def group_names(cohort: Cohort) -> tuple[str, str]:
    """The two groups, in the order in which differences are taken. Raises ``Skipped`` without them."""
    if cohort.design.names is None:
        raise Skipped(cohort.design.why_not_two)
    return cohort.design.names


def in_groups(cohort: Cohort, subjects: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Those of ``subjects`` who are in either group, and which of them are in the first."""
    names, members = group_names(cohort), cohort.design.members
    kept = [subject for subject in subjects if members.get(subject) in names]
    return kept, np.array([members[subject] == names[0] for subject in kept], bool)


def single(cohort: Cohort, subjects: Sequence[str]) -> Sample:
    """Those of ``subjects`` who have every covariate. Raises ``Skipped`` if they allow no test."""
    kept, covariates = _with_covariates(cohort, subjects)
    try:
        one_sample(np.zeros((len(kept), 1)), covariates)
    except DataError as error:
        raise Skipped(str(error)) from error
    return Sample(kept, covariates, None)


def _compared(cohort: Cohort, subjects: Sequence[str]) -> Sample:
    kept, covariates = _with_covariates(cohort, in_groups(cohort, subjects)[0])
    in_first = in_groups(cohort, kept)[1]
    if min(in_first.sum(), (~in_first).sum()) < 2:
        first, second = group_names(cohort)
        raise Skipped(
            f"A comparison needs two subjects in each group; {first} has {in_first.sum()} "
            f"and {second} has {(~in_first).sum()}."
        )
    try:
        two_sample(np.zeros((len(kept), 1)), in_first, covariates)
    except DataError as error:
        raise Skipped(str(error)) from error
    return Sample(kept, covariates, in_first)


def compared_if_possible(cohort: Cohort, subjects: Sequence[str]) -> tuple[Sample | None, str | None]:
    """Those of ``subjects`` with a group and every covariate, or else why they allow no test."""
    try:
        return _compared(cohort, subjects), None
    except Skipped as why:
        return None, str(why)


def participants(cohort: Cohort, subjects: Sequence[str]) -> dict[str, list]:
    """The leading columns of a table with a row a subject: participant_id and group."""
    return {
        "participant_id": [f"sub-{subject}" for subject in subjects],
        "group": [cohort.design.members.get(subject) for subject in subjects],
    }


def _with_covariates(cohort: Cohort, subjects: Sequence[str]) -> tuple[list[str], np.ndarray]:
    if not len(cohort.design.covariates.columns):
        return list(subjects), np.empty((len(subjects), 0))
    table = cohort.design.covariates.reindex(subjects).dropna()
    return list(table.index), table.to_numpy(float)
