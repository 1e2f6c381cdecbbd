"""All the tests of a study, and their check before the long work."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from bids_fnorm.errors import DataError, FnormError, NoMatchError, combined, listing
from bids_fnorm.inputs.group_tests.from_model import model_tests
from bids_fnorm.inputs.group_tests.from_options import option_tests
from bids_fnorm.inputs.group_tests.planned import Offer, Outcome, PlannedTest, Source, Untestable
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.inputs.study import LeftOut, Run
from bids_fnorm.inputs.task_model import TaskModel

logger = logging.getLogger(__name__)


@dataclass
class Schedule:
    """The ``tests`` that can be done, those that cannot, and who is ``left_out`` of any."""

    tests: list[PlannedTest] = field(default_factory=list)
    untestable: list[Untestable] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)

    @classmethod
    def of(cls, outcomes: Iterable[Outcome]) -> "Schedule":
        """Sort the ``outcomes`` of planning."""
        found = cls()
        for one in outcomes:
            if isinstance(one, PlannedTest):
                found.tests.append(one)
            elif isinstance(one, Untestable):
                found.untestable.append(one)
            elif one not in found.left_out:
                found.left_out.append(one)
        return found


def offers(maps: Iterable[tuple[str, str, Source]], models: Mapping[str, TaskModel]) -> list[Offer]:
    """Each task's offer, from the subject, task and source of all ``maps``."""
    has: dict[str, dict[Source, dict[str, None]]] = {}
    for subject, task, source in maps:
        has.setdefault(task, {}).setdefault(source, {})[subject] = None
    return [
        Offer(task, {source: list(subjects) for source, subjects in own.items()}, models.get(task))
        for task, own in has.items()
    ]


def expected_offers(runs: Sequence[Run], models: Mapping[str, TaskModel], design: GroupDesign) -> list[Offer]:
    """The maps that the ``runs`` will give, if each can estimate its task's contrasts."""
    parts: dict[tuple[str, str, str | None], list[Run]] = {}
    for run in (run for run in runs if run.task in models):
        apart = run.session in design.sessions or models[run.task].wants_sessions
        for session in dict.fromkeys([None, run.session if apart else None]):
            parts.setdefault((run.subject, run.task, session), []).append(run)
    maps = []
    for (subject, task, session), own in parts.items():
        made = models[task].estimates(own)
        labels = [one.label for one in models[task].contrasts if one.test == "t" and one.label in made]
        maps += [(subject, task, Source(label, session)) for label in labels]
    return offers(maps, models)


def schedule(design: GroupDesign, offered: Iterable[Offer]) -> Schedule:
    """What the ``design`` asks of the maps that are ``offered``."""
    return Schedule.of(
        one for offer in offered for ask in (option_tests, model_tests) for one in ask(design, offer)
    )


def check_schedule(design: GroupDesign, offered: Sequence[Offer], sessions: Iterable[str]) -> Schedule:
    """Refuse what was asked for and can be tested in no map. The dataset has these ``sessions``."""
    known = sorted(set(sessions))
    if unknown := [session for session in design.sessions if session not in known]:
        raise NoMatchError(
            f"--paired-sessions {listing(unknown)} matches no session that is analysed. Those are: {listing(known)}."
        )
    found = schedule(design, offered)
    possible = {test.asked for test in found.tests}
    failed = {one.asked: one for one in reversed(found.untestable) if one.asked and one.asked not in possible}
    problems: list[FnormError] = [
        DataError(f"{asked} cannot be tested. In {one.what}: {one.why}") for asked, one in failed.items()
    ]
    if problems:
        raise combined(problems[::-1])
    return found


def announce(found: Schedule) -> None:
    """Log who and what will be left out of the group tests, once for each reason."""
    for entry in found.left_out:
        logger.warning("%s", entry)
    by_reason: dict[str, list[str]] = {}
    for one in found.untestable:
        by_reason.setdefault(one.why, []).append(one.what)
    for why, maps in by_reason.items():
        logger.warning(
            "There will be no map of %s: %s", maps[0] + f", nor {len(maps) - 1} more" * (len(maps) > 1), why
        )
