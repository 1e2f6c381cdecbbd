"""The tests that the Dataset nodes of a Stats Model ask for."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, FnormError, listing
from bids_fnorm.inputs.group_tests.planned import Offer, Outcome, PlannedTest, Source, Untestable
from bids_fnorm.inputs.group_tests.stated_designs import StatedDesign, designs_of_maps, stated_designs
from bids_fnorm.inputs.labels import file_labels
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.statistics.repeated import by_subject

_NOT_IN_NAMES = ("contrast", "task")  # the files' names have these already


def model_tests(design: GroupDesign, offer: Offer) -> Iterator[Outcome]:
    """Every contrast of every Dataset node, but for any that only repeats the test of everyone."""
    if design.model is None or not offer.has:
        return
    names = {one.label: one.name for one in offer.model.contrasts} if offer.model else {}
    units = pd.DataFrame(
        [
            (subject, source.session, names.get(source.contrast, source.contrast))
            for source, subjects in offer.has.items()
            for subject in subjects
        ],
        columns=["subject", "session", "contrast"],
        dtype=object,
    )
    try:
        if offer.model:
            stated = stated_designs(offer.model, units, design.people)
        else:
            stated = designs_of_maps(design.model, offer.task, units, design.people)
    except FnormError as error:
        causes = [why for column, why in design.unusable.items() if column in str(error)]
        raise type(error)(" ".join([str(error), *causes])) from error
    if not stated and not offer.model:
        why = "Its Input or its Filters match none of the task's maps."
        yield Untestable(f"{offer.task}, for the Dataset nodes of {design.model}", why)
    labels = file_labels({text for one in stated for text in _texts(one)})
    contrasts = {names.get(source.contrast, source.contrast): source.contrast for source in offer.has}
    for one in stated:
        yield from _of_node(design, offer, one, labels, contrasts)


def _levels(stated: StatedDesign) -> dict[str, str]:
    return {key: str(value) for key, value in stated.grouping.items() if key not in _NOT_IN_NAMES}


def _texts(stated: StatedDesign) -> list[str]:
    return [
        stated.node,
        " ".join(_levels(stated).values()),
        *(contrast.name for contrast in stated.contrasts),
    ]


def _of_node(
    design: GroupDesign,
    offer: Offer,
    stated: StatedDesign,
    labels: Mapping[str, str],
    contrasts: Mapping[str, str],
) -> Iterator[Outcome]:
    rows: dict[str, dict[Source, int]] = {}
    for row, unit in enumerate(stated.units.itertuples()):
        source = Source(contrasts[str(unit.contrast)], None if pd.isna(unit.session) else str(unit.session))
        rows.setdefault(str(unit.subject), {})[source] = row
    sessions = {}
    if {len(own) for own in rows.values()} == {1}:  # one map each, whatever their sessions are called
        sessions = {subject: one.session for subject, own in rows.items() for one in own if one.session}
        rows = {s: {Source(one.contrast): row for one, row in own.items()} for s, own in rows.items()}
    sources = list(dict.fromkeys(source for own in rows.values() for source in own))
    subjects = sorted(subject for subject, own in rows.items() if len(own) == len(sources))
    where = f"the node {stated.node} of {offer.task}"
    yield from (LeftOut(subject, where, why) for subject, why in stated.dropped.items())
    within = "".join(f", {key} {level}" for key, level in stated.grouping.items())
    yield from (Untestable(f"{where}{within}, for {name}", why) for name, why in stated.lacking.items())
    if not rows:
        return
    for subject in sorted(rows.keys() - set(subjects)):
        yield LeftOut(subject, where, f"they lack {_named([s for s in sources if s not in rows[subject]])}")

    matrix = stated.matrix.to_numpy(float)[[[rows[s][source] for source in sources] for s in subjects]]
    levels, read = _levels(stated), {source.contrast for source in sources}
    entities = {
        "task": offer.task,
        **({"contrast": min(read)} if len(read) == 1 else {}),
        "node": labels[stated.node],
    }
    entities |= {"group": labels[" ".join(levels.values())]} if levels else {}
    is_mean = len(sources) == 1 and stated.matrix.shape[1] == 1 and bool((matrix == 1).all())
    for contrast in stated.contrasts:
        weights, is_f = np.atleast_2d(contrast.weights), contrast.test == "F"
        is_plain = is_mean and not is_f and weights.item() == 1
        if (
            is_plain
            and not (levels or design.entered or sessions)
            and set(subjects) == set(offer.has[sources[0]])
        ):
            continue
        who = f"{stated.node}: {contrast.name}" + "".join(f", {key} {level}" for key, level in levels.items())
        asked = (
            None if is_mean else f"The contrast {contrast.name} of the node {stated.node} in {design.model}"
        )
        try:
            if not subjects:
                raise DataError(f"Nobody has all of {_named(sources)}.")
            measures, hypothesis = by_subject(matrix, weights, is_f)
            hypothesis.check()
        except DataError as error:
            yield Untestable(f"{offer.task}, {_named(sources)}, for {who}", str(error), asked)
            continue
        yield PlannedTest(
            "model",
            who,
            {**entities, "test": labels[contrast.name]},
            subjects,
            [dict(zip(sources, measure.tolist(), strict=True)) for measure in measures],
            hypothesis,
            [str(name) for name, own in zip(stated.matrix, weights.T, strict=True) if not own.any()],
            asked,
            sessions,
        )


def _named(sources: Sequence[Source]) -> str:
    return listing((one.contrast + f" in ses-{one.session}" * bool(one.session) for one in sources), 6)
