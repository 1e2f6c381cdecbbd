"""The steps of one call, each with all that it depends on."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step, needing
from bids_fnorm.errors import UsageError
from bids_fnorm.formats.fingerprints import file_fingerprints, fingerprint
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.exclusion import EXCLUDED
from bids_fnorm.inputs.model_facts import model_facts
from bids_fnorm.inputs.models import accumulated_models
from bids_fnorm.inputs.participants import GroupDesign, load_design
from bids_fnorm.inputs.request import Grouping, is_among
from bids_fnorm.inputs.study import Run, Study, Unused, run_fingerprints
from bids_fnorm.inputs.task_model import Contrast, TaskModel
from bids_fnorm.outputs.description import dataset_links
from bids_fnorm.settings import Settings, part_of, plain
from bids_fnorm.statistics.estimates import Estimate, Mean
from bids_fnorm.workflow.context import Cleaning, Context, Fitting
from bids_fnorm.workflow.earlier_template import OF_CLEANING, OF_TEMPLATE, template_marks

MIN_TEMPLATE_SUBJECTS = 4


@dataclass(frozen=True)
class TaskPlan:
    """One subject's ``runs`` of a task: the step that warps them, and that of their ``model`` if any.

    ``estimates`` says by session, or None for all together, and by label how each map is made.
    ``writing`` writes the warped runs themselves, if they are wanted. Nothing builds on it, so it can be added
    later. In folders from earlier releases the finished ``warping`` has them among its own files.
    """

    name: str
    runs: tuple[Run, ...]
    warping: Step
    model: TaskModel | None
    modelling: Step | None
    why_no_model: str | None = None
    estimates: dict[str | None, dict[str, Estimate]] = field(default_factory=dict)
    writing: Step | None = None
    warping_has_runs: bool = False


@dataclass(frozen=True)
class SubjectPlan:
    """One subject's work after the template, and their scans that are ``unused``."""

    subject: str
    fitted_runs: tuple[Run, ...]
    reducing: Step
    fitting: Step
    tasks: tuple[TaskPlan, ...]
    reporting: Step
    unused: tuple[Unused, ...] = ()

    @property
    def runs(self) -> list[Run]:
        """Every run that is fitted or analysed."""
        return list(dict.fromkeys([*self.fitted_runs, *(run for task in self.tasks for run in task.runs)]))

    @property
    def models(self) -> dict[str, TaskModel]:
        """The model of each task that has one."""
        return {task.name: task.model for task in self.tasks if task.model}

    @property
    def steps(self) -> list[Step]:
        """All that must be done for the subject to be normalized."""
        of_tasks = [step for task in self.tasks for step in (task.warping, task.modelling) if step]
        writing = [task.writing for task in self.tasks if task.writing and not task.warping_has_runs]
        return [self.fitting, *of_tasks, *writing, self.reporting]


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
            inputs["the analysis grid"] = str(self.context.grid)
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
        tasks = tuple(self._with_writing(subject, self._task(subject, name, fitting)) for name in names)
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
            found[task] = model_facts(model, runs, self._sessions(model, runs))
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
        used = plain(self.settings, *OF_CLEANING)
        inputs = run_fingerprints(runs)
        inputs |= {f"the held-out part of {run.name}": str(run.held_out) for run in runs if run.fitted}
        # Some stored records count censored volumes among their needs, which are part of their id.
        stored = self.records.read(f"runs-{subject}-{name}") or {"needs": {}}
        counts = {key: value for key, value in stored["needs"].items() if key.startswith("censored in ")}
        warping = Step(f"runs-{subject}-{name}", used, inputs, needs=needing(fitting) | counts)
        # Format 1 had a step for runs whose events files were empty.
        modelled = any(run.events and (run.legacy or not run.why_no_model) for run in runs)
        model = self.models.get(name) if modelled else None
        if model is None:
            return TaskPlan(name, runs, warping, None, None, self.unmodelled.get(name))
        marks = {"--model": fingerprint(self.settings.model)} if self.settings.model else {}
        taken = [run for run in runs if model.takes(run)]
        estimates: dict[str | None, dict[str, Estimate]] = {None: model.estimates(taken)}
        extras = {
            f"the contrast {c.label} of the task {name}": _recipe(c, estimates[None].get(c.label), len(taken))
            for c in model.contrasts
        }
        for session in self._sessions(model, taken):
            estimates[session] = model.estimates([run for run in taken if run.session == session])
            extras[f"the maps of the session {session} of the task {name}"] = True
        modelling = Step(f"model-{subject}-{name}", inputs=marks, extras=extras, needs=needing(warping))
        return TaskPlan(name, runs, warping, model, modelling, estimates=estimates)

    def _sessions(self, model: TaskModel, runs: Sequence[Run]) -> list[str]:
        """The sessions of ``runs`` that get maps of their own."""
        paired = {label.removeprefix("ses-") for label in self.settings.paired_sessions or ()}
        found = {run.session for run in runs if run.session}
        return sorted(found if model.wants_sessions else found & paired)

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

    def _with_writing(self, subject: str, task: TaskPlan) -> TaskPlan:
        if self.settings.no_warped_runs:
            return task
        stored = self.records.read(task.warping.name)
        writing = Step(f"warped-{subject}-{task.name}", needs=needing(task.warping))
        return replace(
            task, writing=writing, warping_has_runs=bool(stored and stored["result"].get("has_runs", True))
        )

    def _labelled(self, labels: Sequence[str] | None) -> list[str]:
        return [subject for subject in self.study.subjects if is_among(labels, subject)]


def further_key(task: str) -> str:
    """The name, among a reduction's inputs, of the model's regressors that it removes from a task's runs."""
    return f"the regressors of --model in the task {task}"


def _recipe(contrast: Contrast, estimate: Estimate | None, runs: int) -> Any:
    """How a map is made, as JSON holds it: its weights alone, if it is a t contrast over all ``runs``."""
    if estimate is None or (isinstance(estimate, Mean) and len(estimate.runs) == runs and contrast.weights):
        return contrast.weights
    return json.loads(json.dumps(asdict(estimate)))


def _why_no_model(study: Study, task: str, model: TaskModel) -> str | None:
    reasons = [run.why_no_model for run in study.runs if run.task == task and run.is_analysed]
    return model.why_no_contrasts or (
        f"no run can be modelled; in the first, {reasons[0]}" if all(reasons) else None
    )
