"""The steps of one call, each with all that it depends on."""

from collections.abc import Sequence
from typing import Any

from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step, needing
from bids_fnorm.errors import UsageError
from bids_fnorm.formats.fingerprints import file_fingerprints
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.exclusion import EXCLUDED
from bids_fnorm.inputs.first_level.facts import model_facts
from bids_fnorm.inputs.first_level.from_options import accumulated_models
from bids_fnorm.inputs.participants import GroupDesign, load_design
from bids_fnorm.inputs.request import Grouping, is_among
from bids_fnorm.inputs.study import Study, run_fingerprints
from bids_fnorm.inputs.task_model import TaskModel
from bids_fnorm.outputs.description import dataset_links
from bids_fnorm.settings import Settings, part_of, plain
from bids_fnorm.workflow.context import Cleaning, Context, Fitting
from bids_fnorm.workflow.earlier_template import OF_CLEANING, OF_TEMPLATE, template_marks
from bids_fnorm.workflow.subject_plan import SubjectPlan, TaskPlan, plan_task, sessions_apart, with_model

MIN_TEMPLATE_SUBJECTS = 4
GRID_KEY = "the analysis grid"


class Plan:
    """The steps for a ``study``. The template's ``members`` are fixed once it has been built."""

    def __init__(
        self,
        settings: Settings,
        records: Records,
        study: Study,
        grid: Grid,
        contrasts: Sequence[tuple[str, ...]],
    ) -> None:
        links = {"": settings.output_dir} | dataset_links(study.derivative_roots)
        if study.raw_root:
            links["raw"] = study.raw_root
        self.settings, self.records, self.study = settings, records, study
        models = accumulated_models(study, settings.model, contrasts)
        self.unmodelled = {
            task: why for task, model in models.items() if (why := _why_no_model(study, task, model))
        }
        self.models = {task: model for task, model in models.items() if task not in self.unmodelled}
        self.context = Context(
            part_of(settings, Cleaning), part_of(settings, Fitting), records, grid, study.space, links
        )
        self.selected = self._labelled(settings.participant_label)
        self._reducing: dict[str, Step] = {}
        self.adopt_members()

    def adopt_members(self) -> None:
        """Take the members from the finished template, or else from the study."""
        record = self.records.read("template")
        usable = [] if self.settings.template else self._labelled(self.settings.template_label)
        self.set_members(record["result"]["members"] if record else usable)

    def set_members(self, members: Sequence[str]) -> None:
        """Plan the template from these subjects."""
        settings, self.members = self.settings, list(members)
        self._subjects: dict[str, SubjectPlan] = {}
        if settings.template:
            self.template = Step("template", inputs=template_marks(settings, settings.template))
            return
        used = plain(settings, *OF_TEMPLATE, "template", "template_label", "regularization", "random_seed")
        inputs = file_fingerprints(settings.networks or ())
        self.template = Step("template", used, inputs, needs=needing(*map(self.reducing, self.members)))

    def reducing(self, subject: str) -> Step:
        """The step that reduces a subject's fitted runs."""
        if subject not in self._reducing:
            runs = self.study.fitted(subject)
            inputs = run_fingerprints(runs)
            inputs |= {f"the fitted part of {run.name}": str(run.fitted) for run in runs if run.held_out}
            inputs["the number of components kept from rest"] = str(self.context.fitting.stored_order)
            inputs[GRID_KEY] = str(self.context.grid)
            if self.settings.n_components == "mdl":
                inputs["--n-components mdl"] = "estimated"
            inputs |= self._kept_from_the_fit(subject)
            self._reducing[subject] = Step(f"reduce-{subject}", plain(self.settings, *OF_CLEANING), inputs)
        return self._reducing[subject]

    def subject(self, subject: str) -> SubjectPlan:
        """A subject's steps after the template."""
        if subject not in self._subjects:
            self._subjects[subject] = self._subject(subject)
        return self._subjects[subject]

    def _subject(self, subject: str) -> SubjectPlan:
        reducing = self.reducing(subject)
        fitting = Step(
            f"warp-{subject}", plain(self.settings, "regularization"), needs=needing(self.template, reducing)
        )
        names = sorted({run.task for run in self.study.analysed(subject)})
        tasks = tuple(self._task(subject, name, fitting) for name in names)
        shown = [step for task in tasks for step in (task.warping, task.modelling) if step]
        reporting = Step(f"report-{subject}", needs=needing(fitting, *shown))
        unused = tuple(one for one in self.study.unused if one.entities["sub"] == subject)
        return SubjectPlan(subject, self.study.fitted(subject), reducing, fitting, tasks, reporting, unused)

    def design(self, subjects: Sequence[str]) -> GroupDesign:
        """The groups and covariates of ``subjects``."""
        return load_design(self.study.participants, subjects, part_of(self.settings, Grouping))

    def model_facts(self) -> dict[str, dict[str, Any]]:
        """What the methods text says of each task's model."""
        found = {}
        for task, model in self.models.items():
            runs = [run for run in self.study.runs if run.task == task and run.is_analysed]
            runs = [run for run in runs if run.subject in self.selected and model.takes(run)]
            found[task] = model_facts(model, runs, sessions_apart(model, runs, self.settings))
        return found

    def seen_tasks(self, subjects: Sequence[str]) -> set[str]:
        """The tasks in which the fit of some warp saw responses that the first-level maps test."""
        seen = set()
        for subject in subjects:
            step = self.reducing(subject)
            seen.update(self.records.result(step).get("pooled_tasks", ()))
            seen.update(
                t for t, mark in self._further(subject).items() if step.inputs.get(further_key(t)) != mark
            )
        return seen

    def abandoned(self) -> list[Step]:
        """Finished steps that used a run which is now excluded or left out, as they would be without it."""
        steps, in_use = [], {run.name for run in self.study.runs}
        for one in self.study.unused:
            if one.name in in_use or not (one.run or one.why == EXCLUDED):
                continue
            subject, task, mark = one.entities["sub"], one.entities["task"], f"the timing of {one.name}"
            asked = one.why == EXCLUDED or is_among(self.settings.participant_label, subject)
            for name in (f"reduce-{subject}", f"runs-{subject}-{task}"):
                if asked and (record := self.records.read(name)) and mark in record["inputs"]:
                    inputs = {key: value for key, value in record["inputs"].items() if key != mark}
                    steps.append(Step(name, record["settings"], inputs))
        return steps

    def unwarped(self) -> list[str]:
        """The selected subjects who have no warp yet."""
        return [s for s in self.selected if not self.records.is_done(self.subject(s).fitting)]

    def check_members(self) -> None:
        """Refuse to build a template from too few."""
        if not self.settings.template and len(self.members) < MIN_TEMPLATE_SUBJECTS:
            lost = [one.entry for one in self.study.unused if one.run and one.run.fitted]
            raise UsageError(
                f"A template needs at least {MIN_TEMPLATE_SUBJECTS} subjects with usable runs to fit, and there are "
                f"{len(self.members)}. "
                + (f"Of {len(lost)} lost runs, {lost[0]}. Or normalize" if lost else "Normalize")
                + " to an earlier template with --template DIR."
            )

    def _task(self, subject: str, name: str, fitting: Step) -> TaskPlan:
        runs = tuple(run for run in self.study.analysed(subject) if run.task == name)
        task = plan_task(self.settings, self.records, runs, fitting, self.unmodelled.get(name))
        return with_model(task, self.models.get(name), self.settings)

    def _further(self, subject: str) -> dict[str, str]:
        """By task, the mark of what a model adds to the conditions of the subject's fitted runs."""
        models = {
            r.task: m for r in self.study.fitted(subject) if (m := self.models.get(r.task)) and m.takes(r)
        }
        return {task: mark for task, model in models.items() if (mark := model.further_mark)}

    def _kept_from_the_fit(self, subject: str) -> dict[str, str]:
        """The marks of the regressors that a reduction removes. A later model never changes a finished one."""
        if record := self.records.read(f"reduce-{subject}"):
            return {key: mark for key, mark in record["inputs"].items() if key.startswith(further_key(""))}
        return {further_key(task): mark for task, mark in self._further(subject).items()}

    def _labelled(self, labels: Sequence[str] | None) -> list[str]:
        return [subject for subject in self.study.subjects if is_among(labels, subject)]


def further_key(task: str) -> str:
    """The name, among a reduction's inputs, of the model's regressors that it removes from a task's runs."""
    return f"the regressors of --model in the task {task}"


def _why_no_model(study: Study, task: str, model: TaskModel) -> str | None:
    reasons = [run.why_no_model for run in study.runs if run.task == task and run.is_analysed]
    return model.why_no_contrasts or (
        f"no run can be modelled; in the first, {reasons[0]}" if all(reasons) else None
    )
