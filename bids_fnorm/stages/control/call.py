"""The state of one call: its settings, and who has been lost on the way."""

from dataclasses import replace

from bids_fnorm.dataset.study import LeftOut
from bids_fnorm.settings import LEVELS, Settings
from bids_fnorm.stages.control import resources
from bids_fnorm.stages.control.logfile import LogFile
from bids_fnorm.stages.control.records import Records
from bids_fnorm.stages.control.remembered import recall, resolve
from bids_fnorm.stages.control.workers import Workers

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
        self.records = Records(given.output_dir, self.settings.work_dir)
        self.failures: dict[str, Exception] = {}

    @property
    def failed(self) -> list[LeftOut]:
        """The ``failures``, as the report lists them."""
        return [LeftOut(s, "the study", f"it failed: {error}") for s, error in self.failures.items()]

    def workers(self, each_mb: int) -> Workers:
        """As many workers as are allowed and fit in memory."""
        return Workers(resources.worker_count(self.settings, each_mb), self.settings.dask_scheduler)

    def narrow(self, labels: list[str]) -> None:
        """Go on with only these of the subjects that ``--participant-label`` named, if it named any."""
        if self.settings.participant_label:
            self.settings = replace(self.settings, participant_label=tuple(labels))

    def require_unmoved(self) -> None:
        """Raise ``SettingsMoved`` if this call would now inherit something else."""
        now = recall(self._given)
        if (now.given, now.contrasts) != (self.remembered.given, self.remembered.contrasts):
            raise SettingsMoved
