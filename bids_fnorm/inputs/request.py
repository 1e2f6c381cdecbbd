"""What a call asks of a dataset. Each field is the option of the same name."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fnorm.inputs.rules import CURRENT, Rules

# Framewise displacement above which a volume is censored. Motion biases connectivity more than it does a GLM.
REST_FD_MM, TASK_FD_MM = 0.5, 0.9


@dataclass(frozen=True)
class FitChoice:
    """The runs that the template and warps are fitted to: ``fit_on`` is "rest", "task" or "all".

    ``rest`` has the labels of the tasks that are rest, in lower case, and ``tasks`` the others that are
    fitted. Part of each of those is held out for the verdict, and part of the rest too if it ``splits_rest``.
    """

    fit_on: str
    rest: tuple[str, ...]
    tasks: tuple[str, ...] = ()
    splits_rest: bool = False

    def is_rest(self, task: str) -> bool:
        """Whether the task is rest."""
        return task.lower() in self.rest

    def fits(self, task: str) -> bool:
        """Whether any of the task is fitted."""
        return self.fit_on != "task" if self.is_rest(task) else task in self.tasks

    def splits(self, task: str) -> bool:
        """Whether part of the task is fitted, and part held out."""
        return self.fits(task) and (self.splits_rest or not self.is_rest(task))


@dataclass(frozen=True)
class Selection:
    """Where the data are, which of them are wanted, and how they are read.

    An output folder may have ``chosen`` what to fit already, and may keep to earlier ``rules``.
    """

    bids_dir: Path
    output_dir: Path
    derivatives: tuple[Path, ...] = ()
    participant_label: tuple[str, ...] = ()
    template_label: tuple[str, ...] = ()
    template: Path | None = None
    session_label: tuple[str, ...] = ()
    paired_sessions: tuple[str, ...] = ()
    task: tuple[str, ...] = ()
    rest_task: tuple[str, ...] = ()
    fit_on: str = "auto"
    space: str | None = None
    bids_filter_file: Path | None = None
    exclude: tuple[str, ...] = ()
    fd_threshold: tuple[float, ...] = ()
    slice_time_ref: float | None = None
    chosen: FitChoice | None = None
    rules: Rules = CURRENT

    def needs(self, subject: str, fitted: bool = False) -> bool:
        """Whether the call reads a subject's run: for their own sake or, if it is ``fitted``, the template's."""
        for_template = fitted and self.template is None and is_among(self.template_label, subject)
        return for_template or is_among(self.participant_label, subject)


@dataclass(frozen=True)
class Grouping:
    """What enters the group tests: columns and groups of ``participants.tsv``, sessions and a Stats Model."""

    group_column: str | None = None
    groups: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    predictors: tuple[str, ...] = ()
    paired_sessions: tuple[str, ...] = ()
    model: Path | None = None


@dataclass(frozen=True)
class Demands:
    """What the data must allow. ``components`` is the order of the group ICA, where that is fixed."""

    confounds: str = "basic"
    contrast: tuple[str, ...] = ()
    model: Path | None = None
    grouping: Grouping = Grouping()
    components: int | None = None
    condition_column: tuple[str, ...] = ()


def fd_limits(given: Sequence[float] | None) -> tuple[float, float]:
    """The censoring thresholds in mm, at rest and in tasks, from the values of ``--fd-threshold``."""
    rest, task = (*(given or ()), *(REST_FD_MM, TASK_FD_MM)[len(given or ()) :])
    return rest, task


def is_among(labels: Collection[str] | None, subject: str) -> bool:
    """Whether ``labels`` name the subject, with or without ``sub-``. No labels at all name everyone."""
    return not labels or subject in labels or f"sub-{subject}" in labels
