"""One call from start to end: check everything, then run the stages up to the level asked for."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_fnorm import __version__
from bids_fnorm.dataset import names
from bids_fnorm.dataset.checks import check_study
from bids_fnorm.dataset.description import describe_output
from bids_fnorm.dataset.destination import check_output_folder
from bids_fnorm.dataset.discovery import NoRuns, NothingPreprocessed, find_study
from bids_fnorm.dataset.statmaps import find_contrast_maps
from bids_fnorm.dataset.study import LeftOut, Study
from bids_fnorm.dataset.template import read_description
from bids_fnorm.errors import (
    DataError,
    LevelError,
    UsageError,
    combined,
    partial_failure,
)
from bids_fnorm.settings import LEVELS, Settings
from bids_fnorm.stages import dry_run, resources
from bids_fnorm.stages.conflicts import settle
from bids_fnorm.stages.group_level import GroupLevel
from bids_fnorm.stages.logfile import LogFile, log_file
from bids_fnorm.stages.maps_only import analyze_maps
from bids_fnorm.stages.normalize import normalize_subject
from bids_fnorm.stages.options import option_problems
from bids_fnorm.stages.plan import Plan, SubjectPlan
from bids_fnorm.stages.records import Records
from bids_fnorm.stages.reduce import reduce_subject
from bids_fnorm.stages.remembered import in_use, recall, resolve
from bids_fnorm.stages.template import make_template
from bids_fnorm.stages.workers import Workers, require_repeatable

logger = logging.getLogger(__name__)

STAGES = ("reduce", "template", "normalize", "analyze")


def run(settings: Settings, level: str = "group") -> Path:
    """Run the stages up to ``level``, doing only what is not yet done, and return the output folder.

    ``level`` is "participant" or "group", or a numbered level. Raises ``FnormError`` for bad input, and
    after everyone else's work is done if a subject failed.
    """
    if level not in LEVELS:
        raise LevelError(f"The analysis level must be one of {', '.join(LEVELS)}; got {level!r}.")
    check_output_folder(settings)
    with log_file() as log:
        logger.info("bids-fnorm %s, level %s.", __version__, level)
        while True:
            with suppress(_SettingsMoved):
                _Call(settings, STAGES[: STAGES.index(LEVELS[level]) + 1], log).run()
                break
    return settings.output_dir


class _SettingsMoved(Exception):
    """Another job has saved settings that this call inherits, so it must start again."""


class _Call:
    """The state of one call: its settings, and who has been lost on the way."""

    def __init__(self, settings: Settings, stages: tuple[str, ...], log: LogFile) -> None:
        self.given, self.stages, self.log = settings, stages, log
        self.remembered = recall(settings)
        self.settings = resolve(self.remembered.given)
        self.records = Records(settings.output_dir, self.settings.work_dir)
        self.failures: dict[str, Exception] = {}
        self.unregistered: list[LeftOut] = []

    def run(self) -> None:
        study, problems = self._find(), []
        if study and (plan := self._plan(check_study(study, self.settings))):
            with self._workers(resources.worker_mb(plan.study, plan.context.grid, self.settings)) as workers:
                problems = self._stages(plan, workers)
        problems = [f"sub-{subject} failed: {error}" for subject, error in self.failures.items()] + problems
        if problems:
            raise partial_failure(problems)

    def _stages(self, plan: Plan, workers: Workers) -> list[str]:
        """Run the stages, and return the failures of the group analyses."""
        if "template" not in self.stages:
            unwarped = [s for s in plan.selected if not self.records.is_done(plan.subject(s).fitting)]
            self._reduce(plan, workers, unwarped)
            return []
        self._template(plan, workers)
        subjects = self._normalize(plan, workers) if "normalize" in self.stages else []
        if "analyze" not in self.stages or not subjects:
            return []
        failed = [LeftOut(s, "the study", f"it failed: {error}") for s, error in self.failures.items()]
        return GroupLevel(plan, subjects).run(workers, self.unregistered + failed)

    def _workers(self, each_mb: int) -> Workers:
        return Workers(resources.worker_count(self.settings, each_mb), self.settings.dask_scheduler)

    def _find(self) -> Study | None:
        """The preprocessed runs; None if there is no more to do with this dataset."""
        try:
            study = find_study(self.settings)
        except NothingPreprocessed:
            return self._preprocess()
        except NoRuns:
            if not (maps := find_contrast_maps(self.settings)):
                raise
            analyze_maps(
                self.remembered, self.settings, self.records, maps, "analyze" in self.stages, self.log
            )
            return None
        if self.records.has_any("preprocess"):
            raise UsageError(
                f"{self.records.out} was made from raw runs, and the dataset now has preprocessed ones. "
                "The two are never mixed: choose another output folder."
            )
        if self.settings.output_voxel_mm:
            logger.warning("--output-voxel-mm applies to raw runs only; these keep their own grid.")
        return study

    def _preprocess(self) -> Study | None:
        from bids_fnorm.stages.raw import WORKER_MB, RawStage

        settings, first_level = self.settings, self.stages == ("reduce",)
        stage = RawStage(settings, self.records, only_selected=first_level)
        if settings.dry_run:
            if stage.settle() or stage.pending():
                print(stage.describe(self.stages))
                return None
            return stage.study(settings)
        with self.records.settling():
            stage.settle()
            self.remembered.save()
        self.log.open(self.records.out)
        with self._workers(WORKER_MB) as workers:
            self.unregistered, self.failures = stage.run(workers)
        if first_level and settings.participant_label:
            return None  # other jobs are still writing their subjects, so the study cannot be read yet
        lost = {entry.subject for entry in self.unregistered} | self.failures.keys()
        labels = [
            s for s in settings.participant_label or stage.subjects if s.removeprefix("sub-") not in lost
        ]
        if not labels:
            raise DataError(
                "No selected subject could be preprocessed; the log says why. Use fMRIPrep for them."
            )
        self.settings = replace(settings, participant_label=settings.participant_label and tuple(labels))
        return stage.study(self.settings)

    def _plan(self, study: Study) -> Plan | None:
        """Check the options against the study and against finished work; None in a dry run."""
        settings, records = self.settings, self.records
        plan = self._planned(study)
        if problems := option_problems(plan):
            raise combined(problems)
        if not records.read("template"):
            plan.check_members()
        subjects = [plan.subject(subject) for subject in plan.selected]
        group = GroupLevel(plan, subjects).steps if "analyze" in self.stages else {}
        steps = [plan.template, *map(plan.reducing, {*plan.members, *plan.selected}), *group.values()]
        steps += [step for one in subjects for step in one.steps]
        if settings.dry_run:
            print(dry_run.describe(plan, self.stages, group, settle(records, settings, steps)))
            return None
        with records.settling():
            now = recall(self.given)
            if (now.given, now.contrasts) != (self.remembered.given, self.remembered.contrasts):
                raise _SettingsMoved
            settle(records, settings, steps)
            if settings.overwrite:  # this job or another may have discarded the template since it was planned
                plan = self._planned(study)
                plan.check_members()
            replace(self.remembered, grid=plan.context.grid).save()
            describe_output(records.out, plan.context.links, in_use(settings))
        self.log.open(records.out)
        logger.info("%d subjects in %s, analysed on %s.", len(study.subjects), study.space, plan.context.grid)
        if settings.template:
            logger.info("The template is the one in %s.", settings.template)
        else:
            logger.info(
                "The template comes from %d subjects, whatever --participant-label says.", len(plan.members)
            )
        return plan

    def _planned(self, study: Study) -> Plan:
        """Subjects added later must not change the grid under finished work."""
        earlier = self.remembered.grid if self.records.has_any("reduce") else None
        kept = earlier and any(run.is_rest and run.header.grid.matches(earlier) for run in study.runs)
        grid = earlier if earlier and kept else study.grid
        return Plan(self.settings, self.records, study, grid, self.remembered.contrasts)

    def _reduce(self, plan: Plan, workers: Workers, subjects: list[str]) -> None:
        selected = set(plan.selected)
        pending = [subject for subject in subjects if not self.records.is_done(plan.reducing(subject))]
        pending.sort(key=lambda subject: subject not in selected)  # other jobs start with their own
        calls = {s: (plan.context, s, plan.study.rest(s), plan.reducing(s)) for s in pending}
        self.failures |= workers.all_locked("Reducing rest", reduce_subject, calls)

    def _template(self, plan: Plan, workers: Workers) -> None:
        if not self.records.is_done(plan.template):
            self._reduce(plan, workers, plan.members)
            require_repeatable(self.failures, "Reducing the rest")
            plan.set_members([subject for subject in plan.members if subject not in self.failures])
            plan.check_members()
            make_template(plan, workers)
        built_in = read_description(self.records.out / names.TEMPLATE)["Space"]
        if built_in != plan.study.space:
            logger.warning(
                "The template is in the space %s, and these runs in %s.", built_in, plan.study.space
            )

    def _normalize(self, plan: Plan, workers: Workers) -> list[SubjectPlan]:
        subjects = [plan.subject(subject) for subject in plan.selected if subject not in self.failures]
        pending = [one for one in subjects if not all(map(self.records.is_done, one.steps))]
        members = set(plan.members)
        calls = {one.subject: (plan.context, one, one.subject in members) for one in pending}
        self.failures |= workers.all_locked("Normalizing", normalize_subject, calls)
        return [one for one in subjects if one.subject not in self.failures]
