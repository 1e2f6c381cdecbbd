"""One call from start to end: check everything, then run the stages up to the level asked for."""

import logging
from dataclasses import replace
from pathlib import Path

from bids_fnorm import __version__
from bids_fnorm.dataset import names
from bids_fnorm.dataset.checks import check_study
from bids_fnorm.dataset.description import check_output_folder, describe_output
from bids_fnorm.dataset.discovery import NoRuns, NothingPreprocessed, find_study
from bids_fnorm.dataset.participants import GroupDesign, load_design
from bids_fnorm.dataset.statmaps import find_contrast_maps
from bids_fnorm.dataset.study import LeftOut, Study
from bids_fnorm.dataset.template import read_description
from bids_fnorm.errors import DataError, FnormError, LevelError, MissingInputError, UsageError, combined
from bids_fnorm.settings import LEVELS, Settings
from bids_fnorm.stages import cohorts, dry_run, resources
from bids_fnorm.stages.analyze import analyze, group_steps
from bids_fnorm.stages.conflicts import settle
from bids_fnorm.stages.logfile import LogFile, log_file
from bids_fnorm.stages.maps_only import analyze_maps
from bids_fnorm.stages.normalize import normalize_subject
from bids_fnorm.stages.options import option_problems
from bids_fnorm.stages.plan import Plan, SubjectPlan
from bids_fnorm.stages.records import Records, Step, needing, plain
from bids_fnorm.stages.reduce import reduce_subject
from bids_fnorm.stages.remembered import REMEMBERED, recall, resolve
from bids_fnorm.stages.template import make_template
from bids_fnorm.stages.verdict import judge_warps
from bids_fnorm.stages.workers import Workers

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
        _Call(settings, STAGES[: STAGES.index(LEVELS[level]) + 1], log).run()
    return settings.output_dir


class _Call:
    def __init__(self, settings: Settings, stages: tuple[str, ...], log: LogFile) -> None:
        self.stages, self.log = stages, log
        self.remembered = recall(settings)
        self.settings = resolve(self.remembered.given)
        assert self.settings.work_dir
        self.records = Records(settings.output_dir, self.settings.work_dir)
        self.failures: dict[str, Exception] = {}
        self.left_out: list[LeftOut] = []
        self.is_raw = False

    def run(self) -> None:
        study = self._find()
        problems: list[str] = []
        if study and (plan := self._plan(study)):
            each_mb = resources.worker_mb(plan.study, plan.context.grid, self.settings)
            with Workers(
                resources.worker_count(self.settings, each_mb), self.settings.dask_scheduler
            ) as workers:
                if "template" in self.stages:
                    self._template(plan, workers)
                else:
                    self._reduce(
                        plan,
                        workers,
                        [s for s in plan.selected if not self.records.is_done(plan.subject(s).fitting)],
                    )
                subjects = self._normalize(plan, workers) if "normalize" in self.stages else []
                if "analyze" in self.stages and subjects:
                    problems = self._analyze(plan, workers, subjects)
        problems = [f"sub-{subject} failed: {error}" for subject, error in self.failures.items()] + problems
        if problems:
            raise FnormError("\n  - ".join(["All other work is finished and kept, but:", *problems]))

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
        if any(names.records(self.records.out).glob("preprocess-*.json")):
            raise UsageError(
                f"{self.records.out} was made from raw runs, and the dataset now has preprocessed ones. The two "
                "are never mixed: choose another output folder."
            )
        return study

    def _preprocess(self) -> Study | None:
        from bids_fnorm.stages.raw import RawStage

        settings, only_reduce = self.settings, self.stages == ("reduce",)
        stage, self.is_raw = RawStage(settings, self.records, only_reduce), True
        if settings.dry_run:
            stage.settle()
            if pending := stage.pending():
                print(
                    f"Found {len(stage.subjects)} subjects with raw runs; {len(pending)} need preprocessing to {stage.space}."
                )
                print(f"Stages to run: preprocess, {', '.join(self.stages)}.")
                print(
                    f"Memory: about {resources.RAW_WORKER_MB} MB a worker. Disk: about {stage.disk_mb()} MB."
                )
                return None
        else:
            with self.records.lock("settings"):
                stage.settle()
                self.remembered.save()
            self.log.open(self.records.out)
            with Workers(
                resources.worker_count(settings, resources.RAW_WORKER_MB), settings.dask_scheduler
            ) as workers:
                self.left_out, self.failures = stage.run(workers)
            if only_reduce and settings.participant_label:
                return None  # other jobs are still writing their subjects, so the study cannot be read yet
        lost = {entry.subject for entry in self.left_out} | self.failures.keys()
        labels = [
            label
            for label in settings.participant_label or stage.subjects
            if label.removeprefix("sub-") not in lost
        ]
        if not labels:
            raise DataError(
                "No selected subject could be preprocessed; the log says why. Use fMRIPrep for them."
            )
        self.settings = replace(settings, participant_label=settings.participant_label and tuple(labels))
        return find_study(
            replace(self.settings, derivatives=(stage.folder,), space=stage.space, bids_filter_file=None)
        )

    def _plan(self, study: Study) -> Plan | None:
        """Check the study and the options against each other and against finished work; None in a dry run."""
        settings, records = self.settings, self.records
        study = check_study(study, settings)

        def planned() -> Plan:
            has_grid = any(names.records(records.out).glob("reduce-*.json"))
            grid = self.remembered.grid if has_grid and self.remembered.grid else study.grid
            return Plan(settings, records, study, grid, self.remembered.contrasts)

        def known_steps(plan: Plan) -> list[Step]:
            subjects = [plan.subject(subject) for subject in plan.selected]
            group = self._group_steps(plan, subjects)[1].values() if "analyze" in self.stages else ()
            of_rest = map(plan.reducing, {*plan.members, *plan.selected})
            return [plan.template, *of_rest, *(step for one in subjects for step in one.steps), *group]

        plan = planned()
        if problems := option_problems(plan.context):
            raise combined(problems)
        plan.check_members()
        if settings.dry_run:
            group = self._group_steps(plan, [plan.subject(s) for s in plan.selected])[1]
            print(dry_run.describe(plan, self.stages, group, settle(records, settings, known_steps(plan))))
            return None
        with records.lock("settings"):
            if settle(records, settings, known_steps(plan)):
                plan = planned()
                plan.check_members()
            replace(self.remembered, grid=plan.context.grid).save()
            used = {name: value for name, value in plain(settings, *REMEMBERED).items() if value is not None}
            describe_output(records.out, plan.context.links, used)
        self.log.open(records.out)
        logger.info(
            "%d subjects in the space %s; the analysis grid has %s.",
            len(study.subjects),
            study.space,
            plan.context.grid,
        )
        if settings.template:
            logger.info("The template is the one in %s.", settings.template)
        else:
            logger.info(
                "The template comes from the rest of %d subjects, whatever --participant-label says.",
                len(plan.members),
            )
        return plan

    def _reduce(self, plan: Plan, workers: Workers, subjects: list[str]) -> None:
        own_first = sorted(subjects, key=lambda subject: subject not in set(plan.selected))
        pending = [subject for subject in own_first if not self.records.is_done(plan.reducing(subject))]
        calls = {s: (plan.context, s, plan.rest(s), plan.reducing(s)) for s in pending}
        self.failures |= workers.all_locked("Reducing rest", reduce_subject, calls)

    def _template(self, plan: Plan, workers: Workers) -> None:
        if not self.records.is_done(plan.template):
            self._reduce(plan, workers, plan.members)
            failed = {s: self.failures[s] for s in plan.members if s in self.failures}
            # Bad data fail in every job alike. Anything else may pass next time, and must not shape the template.
            if passing := [
                s for s, error in failed.items() if not isinstance(error, DataError | MissingInputError)
            ]:
                raise FnormError(f"The template waits for sub-{', sub-'.join(passing)}: {failed[passing[0]]}")
            plan.set_members([subject for subject in plan.members if subject not in failed])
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

    def _group_steps(self, plan: Plan, subjects: list[SubjectPlan]) -> tuple[GroupDesign, dict[str, Step]]:
        settings, labels = self.settings, [one.subject for one in subjects]
        design = load_design(
            plan.study.participants, labels, settings.group_column, settings.groups, settings.covariates
        )
        return design, group_steps(settings, design, needing(*(one.reporting for one in subjects)), {})

    def _analyze(self, plan: Plan, workers: Workers, subjects: list[SubjectPlan]) -> list[str]:
        design, steps = self._group_steps(plan, subjects)
        unregistered = {entry.subject for entry in self.left_out}
        left_out = [
            *self.left_out,
            *(e for e in plan.study.left_out if e.subject not in unregistered),
            *design.left_out,
        ]
        left_out += [
            LeftOut(subject, "the study", f"it failed: {error}") for subject, error in self.failures.items()
        ]
        for one in subjects:
            for task in one.tasks:
                stats = self.records.result(task.modelling)["stats"] if task.modelling else {}
                why = "no run can estimate it"
                left_out += [
                    LeftOut(one.subject, f"the contrast {c} of {task.name}", why)
                    for c in stats
                    if not stats[c]
                ]
        facts = {
            "method": self.settings.method,
            "space": plan.study.space,
            "grid": str(plan.context.grid),
            "preprocessed_here": self.is_raw,
            "has_confounds": any(run.confounds for run in plan.study.runs),
            "groups": design.names,
            "why_no_groups": design.why_no_groups,
            "models": {
                task: {"hrf": m.hrf, "high_pass_s": m.high_pass_s, "confounds": m.confounds}
                for task, m in plan.models.items()
            },
        }
        judging = Step(
            "group-verdict",
            needs=needing(
                *(step for one in subjects for step in (one.fitting, *(t.warping for t in one.tasks)))
            ),
        )
        return analyze(
            self.records,
            self.settings,
            steps,
            lambda: cohorts.of_subjects(plan.context, subjects, design),
            lambda cohort: judge_warps(plan.context, cohort, workers),
            judging,
            left_out,
            facts,
        )
