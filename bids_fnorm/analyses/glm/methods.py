"""The methods text of a set of group tests, from the tests that were really done."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bids_fnorm.analyses.map_tests import inference_wording
from bids_fnorm.inputs.group_tests.planned import PlannedTest

_TESTS = {
    "all": "one-sample t-tests of everyone",
    "group": "one-sample t-tests of each group",
    "difference": "two-sample t-tests",
    "omnibus": "F tests",
    "predictor": "t-tests in linear regressions, one for each predictor",
    "paired": "paired t-tests",
    "interaction": "tests of the group by session interaction, on each subject's difference",
    "model": "the Dataset nodes of the BIDS Stats Model",
}


def methods(what: str, tests: Sequence[PlannedTest], rows: Sequence[Mapping[str, Any]], fdr: float) -> str:
    """``what`` entered the ``tests``, which gave the table's ``rows``."""
    sentences = [
        f"{what} entered {'; '.join(_clauses(tests))}.",
        *_variances(tests),
        f"P values were two-sided, and were adjusted for a false discovery rate of {fdr:g} within each map "
        "(Benjamini and Hochberg, 1995).",
        inference_wording(rows),
    ]
    if len(tests) > 1:
        sentences.append("No p value was corrected for the number of maps.")
    return " ".join(sentences)


def _clauses(tests: Sequence[PlannedTest]) -> Iterator[str]:
    for kind, wording in _TESTS.items():
        by_covariates: dict[tuple[str, ...], list[PlannedTest]] = {}
        for test in tests:
            if test.kind == kind:
                by_covariates.setdefault(tuple(test.adjusted), []).append(test)
        for adjusted, own in by_covariates.items():
            who = [] if kind in ("all", "group") else list(dict.fromkeys(test.who for test in own))
            sizes = [len(test.subjects) for test in own]
            size = f"n = {min(sizes)}" + f" to {max(sizes)}" * (max(sizes) > min(sizes))
            named = f" ({'; '.join([*who, size])})"
            others = "with the other columns" if kind == "model" else "adjusted for"
            yield wording + named + f", {others} {', '.join(adjusted)}" * bool(adjusted)


def _variances(tests: Sequence[PlannedTest]) -> Iterator[str]:
    """How variances were treated, and the statistics that are not the ordinary ones."""
    apart = [test for test in tests if test.hypothesis.variance_groups is not None]
    if any(test.hypothesis.model.tested * test.hypothesis.measures == 1 for test in apart):
        yield (
            "In tests of one effect that involved groups, each group had its own variance (Satterthwaite's degrees "
            "of freedom, the least of those for equal variances and for ratios within 1.5 standard errors of the "
            "estimate)."
        )
    if any(test.hypothesis.model.tested * test.hypothesis.measures > 1 for test in apart):
        yield (
            "F tests among groups used Welch's statistic, generalized to linear models (Johansen, 1980). Its degrees "
            "of freedom were the least of Welch's and of Satterthwaite's for the contrast with the largest t, with "
            "any one variance raised by 1.5 standard errors."
        )
    stated = [test for test in tests if test.kind == "model" and test.hypothesis.matrix.shape[1] > 1]
    if shared := [test.who for test in stated if test not in apart]:
        yield f"One variance served all subjects in: {'; '.join(dict.fromkeys(shared))}."
    if repeated := [test.who for test in tests if test.hypothesis.measures > 1]:
        yield (
            f"Several maps of each subject were tested together by Hotelling's T², which allows for their "
            f"correlation ({'; '.join(dict.fromkeys(repeated))})."
        )
