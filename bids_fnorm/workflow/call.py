"""The state of one call: its settings, and who has been lost on the way."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bids_fnorm.engine.conflicts import settle
from bids_fnorm.engine.logfile import LogFile
from bids_fnorm.engine.machine import worker_count
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step
from bids_fnorm.engine.workers import Workers
from bids_fnorm.errors import DataError, FnormError, MissingInputError
from bids_fnorm.inputs.request import Demands, FitChoice, Grouping, Selection
from bids_fnorm.inputs.rules import CURRENT, FORMAT_1
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.settings import LEVELS, Settings, part_of, plain
from bids_fnorm.workflow.corrections import REVISIONS
from bids_fnorm.workflow.remembered import REMEMBERED, recall, resolve, stored_choice
from bids_fnorm.workflow.unmarked import of_rest

STAGES = ("reduce", "template", "normalize", "analyze")


class SettingsMoved(Exception):
    """Another job has saved settings that this call inherits, so it must start again."""


class Call:
    """The ``stages`` up to a level, with the ``settings`` given, remembered or by default.

    ``failures`` holds each failed subject's error.
    """

    def __init__(self, given: Settings, level: str, log: LogFile) -> None:
        self._given, self.log = given, log
        self.stages = STAGES[: STAGES.index(LEVELS[level]) + 1]
        self.remembered = recall(given)
        self.settings = resolve(self.remembered.given)
        self.records = Records(given.output_dir, self.settings.work_dir, REVISIONS)
        self.failures: dict[str, Exception] = {}

    @property
    def failed(self) -> list[LeftOut]:
        """The ``failures``, as the report lists them."""
        return [LeftOut(s, "the study", f"it failed: {error}") for s, error in self.failures.items()]

    @property
    def selection(self) -> Selection:
        """The data that the settings ask for."""
        rules = FORMAT_1 if self.remembered.legacy else CURRENT
        return part_of(self.settings, Selection, chosen=self.remembered.chosen, rules=rules)

    @property
    def demands(self) -> Demands:
        """What those data must allow."""
        settings, order = self.settings, self.settings.n_components
        fixed = order if isinstance(order, int) and not settings.template else None
        return part_of(settings, Demands, grouping=part_of(settings, Grouping), components=fixed)

    def remember(self, **settled: Any) -> None:
        """Save the settings, with what this call has ``settled``."""
        self.remembered = replace(self.remembered, **settled)
        self.remembered.save()

    def settle(self, steps: Iterable[Step], unmarked: Mapping[str, str]) -> list[str]:
        """Refuse or discard finished work that ``steps`` or the settings contradict; return what is discarded."""
        current = plain(self.settings, *REMEMBERED)
        return settle(self.records, current, steps, self.settings.overwrite, self.settings.dry_run, unmarked)

    def read_otherwise(self, choice: FitChoice) -> dict[str, str]:
        """Why any finished steps read their runs otherwise than this ``choice`` of rest does."""
        return of_rest(self.records, stored_choice(self._given), choice)

    def workers(self, each_mb: int) -> Workers:
        """As many workers as are allowed and fit in memory."""
        scheduler = self.settings.dask_scheduler
        count = 1 if scheduler else worker_count(each_mb, self.settings.nprocs, self.settings.mem_mb)
        return Workers(count, scheduler, "subject", "sub-", each_mb)

    def narrow(self, labels: list[str]) -> None:
        """Go on with only these of the subjects that ``--participant-label`` named, if it named any."""
        if self.settings.participant_label:
            self.settings = replace(self.settings, participant_label=tuple(labels))

    def require_unmoved(self) -> None:
        """Raise ``SettingsMoved`` if this call would now inherit something else."""
        now = recall(self._given)
        if (now.given, now.contrasts) != (self.remembered.given, self.remembered.contrasts):
            raise SettingsMoved


def require_repeatable(failures: Mapping[str, Exception], stage: str) -> None:
    """Stop unless all ``failures`` come from bad data, which fail in every job alike.

    Anything else may pass next time, and must not decide who is in the template.
    """
    for subject, error in failures.items():
        if not isinstance(error, DataError | MissingInputError):
            raise FnormError(f"{stage} failed for sub-{subject}: {error} All other work is kept.")
