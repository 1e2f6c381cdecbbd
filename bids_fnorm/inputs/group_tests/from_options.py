"""The tests that the options ask for: everyone, the groups and their differences, and the predictors."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, listing
from bids_fnorm.inputs.group_tests.planned import Offer, Outcome, PlannedTest, Source, Untestable
from bids_fnorm.inputs.labels import difference_label, file_labels, level_labels, pair_label
from bids_fnorm.inputs.participants import MIN_GROUP_SIZE, GroupDesign
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.statistics.linear import Hypothesis
from bids_fnorm.statistics.repeated import variance_groups

_WITHIN_PAIRS = {"all": "paired", "group": "paired", "difference": "interaction", "omnibus": "interaction"}


@dataclass(frozen=True)
class _Question:
    """A test among the members of ``groups``, or among everyone: of their means, or of a ``predictor``."""

    kind: str
    who: str
    entities: Mapping[str, str]
    groups: Sequence[str] = ()
    predictor: str | None = None
    asked: str | None = None


def option_tests(design: GroupDesign, offer: Offer) -> Iterator[Outcome]:
    """Each question of the ``design``, put to each contrast and to its change between the paired sessions."""
    for contrast in dict.fromkeys(source.contrast for source in offer.has):
        entities, title = {"task": offer.task, "contrast": contrast}, f"{offer.task}, {contrast}"
        if (pooled := Source(contrast)) in offer.has:
            for question in _questions(design):
                yield from _planned(design, question, offer.has[pooled], {pooled: 1.0}, entities, title)
        if design.sessions:
            yield from _paired(design, offer, contrast, entities, title)


def tests_between(design: GroupDesign, subjects: Sequence[str], title: str) -> Iterator[Outcome]:
    """The questions of how ``subjects`` differ from each other, for one map of each that belongs to no task."""
    for question in _questions(design):
        if question.kind not in ("all", "group"):
            yield from _planned(design, question, subjects, {}, {}, title)


def _paired(
    design: GroupDesign, offer: Offer, contrast: str, entities: Mapping[str, str], title: str
) -> Iterator[Outcome]:
    first, second = (Source(contrast, session) for session in design.sessions)
    have = {source.session: set(offer.has.get(source, ())) for source in (first, second)}
    everyone = sorted({s for source, own in offer.has.items() if source.contrast == contrast for s in own})
    lacking = {s: [f"ses-{name}" for name, own in have.items() if s not in own] for s in everyone}
    change, both = (
        " minus ".join(f"ses-{name}" for name in design.sessions),
        [s for s in everyone if not lacking[s]],
    )
    if not both:
        yield Untestable(f"{title}, {change}", "Nobody has it in both sessions.", "--paired-sessions")
        return
    for subject in filter(lacking.get, everyone):
        yield LeftOut(subject, f"the paired tests of {offer.task}", f"they lack {listing(lacking[subject])}")
    label = pair_label(design.sessions)
    for question in _questions(design):
        question = replace(
            question,
            kind=_WITHIN_PAIRS.get(question.kind, question.kind),
            who=f"{change}, {question.who}",
            entities={**question.entities, "sessions": label},
            asked="--paired-sessions" if question.kind == "all" else question.asked,
        )
        yield from _planned(design, question, both, {first: 1.0, second: -1.0}, entities, title)


def _questions(design: GroupDesign) -> Iterator[_Question]:
    yield _Question("all", "everyone", {})
    labels = level_labels(design.groups)
    for group, label in labels.items():
        yield _Question("group", group, {"group": label}, [group])
    if len(labels) > 2:
        yield _Question(
            "omnibus", f"any difference among {listing(labels)}", {"test": "groups"}, design.groups
        )
    for pair in combinations(labels, 2):
        label = difference_label(*map(labels.__getitem__, pair))
        yield _Question("difference", " minus ".join(pair), {"group": label}, pair)
    for name, label in file_labels(design.predictors).items():
        who, asked = f"the slope with {name}", f"--predictors {name}"
        yield _Question("predictor", who, {"predictor": label}, design.groups, name, asked)


def _planned(
    design: GroupDesign,
    question: _Question,
    subjects: Sequence[str],
    measure: Mapping[Source, float],
    entities: Mapping[str, str],
    title: str,
) -> Iterator[Outcome]:
    covariates, adjusted, name = design.covariates, list(design.entered), question.predictor
    kept = [
        subject
        for subject in subjects
        if (subject in covariates.index or not len(covariates.columns))
        and (not question.groups or design.members.get(subject) in question.groups)
        and (not name or subject in design.predictors[name].index)
    ]
    if name:
        covariates = covariates.drop(columns=name, errors="ignore")
        adjusted = [one for one in adjusted if not one.startswith(f"{name} (")]
    if name and question.groups:  # often only the patients have a score
        sizes = Counter(design.members[subject] for subject in kept)
        question = replace(question, groups=[g for g in question.groups if sizes[g] >= MIN_GROUP_SIZE])
        alone = [subject for subject in kept if design.members[subject] not in question.groups]
        yield from (
            LeftOut(s, f"the test of {name}", "nobody else in their group has a value") for s in alone
        )
        kept = [subject for subject in kept if subject not in alone]
        adjusted = ["group"] * (len(question.groups) > 1) + adjusted
    try:
        hypothesis = _hypothesis(design, question, kept, covariates.reindex(kept))
        hypothesis.check()
    except DataError as error:
        yield Untestable(f"{title}, for {question.who}", str(error), question.asked)
        return
    entities = {**entities, **question.entities}
    yield PlannedTest(
        question.kind, question.who, entities, kept, [measure], hypothesis, adjusted, question.asked
    )


def _hypothesis(
    design: GroupDesign, question: _Question, subjects: Sequence[str], covariates: pd.DataFrame
) -> Hypothesis:
    """A column for each group's mean, then the covariates about their means, then any predictor."""
    groups = list(question.groups)
    cells = np.array([groups.index(design.members[s]) if groups else 0 for s in subjects], int)
    sizes = np.bincount(cells, minlength=max(len(groups), 1))
    if sizes.min() < MIN_GROUP_SIZE:
        counts = listing(f"{group} has {size}" for group, size in zip(groups, sizes, strict=False))
        raise DataError(
            f"It needs two subjects in each group; {counts}."
            if groups
            else f"{len(subjects)} subjects are too few for a group model."
        )
    trends = covariates.to_numpy(float)
    if question.predictor:
        trends = np.column_stack([trends, design.predictors[question.predictor][list(subjects)]])
    # A constant is dropped, not centred: rounding would leave it as a column of its own.
    varies = (trends != trends[:1]).any(axis=0)
    if question.predictor and not varies[-1]:
        raise DataError(f"All {len(subjects)} subjects have the same {question.predictor}.")
    matrix = np.hstack([np.eye(len(sizes))[cells], trends[:, varies] - trends[:, varies].mean(axis=0)])
    columns = np.eye(matrix.shape[1])
    if question.predictor:
        weights = columns[-1:]
    else:
        weights = columns[:1] - columns[1 : len(sizes)] if len(sizes) > 1 else columns[:1]
    return Hypothesis(
        matrix, weights, len(weights) > 1, cells if len(sizes) > 1 else variance_groups(matrix, weights)
    )
