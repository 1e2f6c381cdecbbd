"""A group test, as it is known before any map is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.inputs.task_model import TaskModel
from bids_fnorm.statistics.linear import Hypothesis


class Source(NamedTuple):
    """One of a subject's maps of a task: a contrast's label, in one session or over all of them."""

    contrast: str
    session: str | None = None


@dataclass(frozen=True)
class Offer:
    """Who ``has`` each map of a ``task``, and the ``model`` that made them, unless another tool did."""

    task: str
    has: Mapping[Source, Sequence[str]]
    model: TaskModel | None


@dataclass(frozen=True, eq=False)
class PlannedTest:
    """A ``hypothesis`` with a row for each of ``subjects``, on ``measures``: weighted sums of their maps.

    ``kind`` is that in the table of tests, ``who`` says what is tested in words, ``entities`` name its files,
    and ``adjusted`` has its covariates in words. ``asked`` names the option that asked for it, if one did.
    Where each subject brings one session of their own, ``sessions`` names it.
    """

    kind: str
    who: str
    entities: Mapping[str, str]
    subjects: Sequence[str]
    measures: Sequence[Mapping[Source, float]]
    hypothesis: Hypothesis
    adjusted: Sequence[str] = ()
    asked: str | None = None
    sessions: Mapping[str, str] = field(default_factory=dict)

    def sources(self, subject: str) -> list[Source]:
        """The subject's maps, in the order of each measure's weights."""
        return [one._replace(session=self.sessions.get(subject, one.session)) for one in self.measures[0]]

    @property
    def contrasts(self) -> list[str]:
        """The labels of the contrasts that it reads."""
        return list(dict.fromkeys(source.contrast for measure in self.measures for source in measure))


@dataclass(frozen=True)
class Untestable:
    """``what`` cannot be tested, and ``why``. ``asked`` is as in ``PlannedTest``."""

    what: str
    why: str
    asked: str | None = None

    def __str__(self) -> str:
        return f"No map of {self.what}: {self.why}"


Outcome = PlannedTest | Untestable | LeftOut
