"""One subject's steps after the template: the warp, each task's runs and model, and the page."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step, needing
from bids_fnorm.formats.fingerprints import fingerprint
from bids_fnorm.inputs.study import Run, Unused, run_fingerprints
from bids_fnorm.inputs.task_model import Contrast, TaskModel
from bids_fnorm.settings import Settings, plain
from bids_fnorm.statistics.estimates import Estimate, Mean
from bids_fnorm.workflow.earlier_template import OF_CLEANING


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


def plan_task(
    settings: Settings, records: Records, runs: tuple[Run, ...], fitting: Step, why_no_model: str | None
) -> TaskPlan:
    """The steps that warp one subject's ``runs`` of a task, after the ``fitting`` of their warp."""
    subject, name = runs[0].subject, runs[0].task
    inputs = run_fingerprints(runs)
    inputs |= {f"the held-out part of {run.name}": str(run.held_out) for run in runs if run.fitted}
    step_name = f"runs-{subject}-{name}"
    stored = records.read(step_name)
    # Some stored records count censored volumes among their needs, which are part of their id.
    counts = {k: v for k, v in stored["needs"].items() if k.startswith("censored in ")} if stored else {}
    warping = Step(step_name, plain(settings, *OF_CLEANING), inputs, needs=needing(fitting) | counts)
    task = TaskPlan(name, runs, warping, None, None, why_no_model)
    if settings.no_warped_runs:
        return task
    writing = Step(f"warped-{subject}-{name}", needs=needing(warping))
    return replace(
        task, writing=writing, warping_has_runs=bool(stored and stored["result"].get("has_runs", True))
    )


def with_model(task: TaskPlan, model: TaskModel | None, settings: Settings) -> TaskPlan:
    """The ``task`` with the step of its ``model``, if it has one and any of these runs can enter it."""
    wanted = any(run.events and not (run.why_no_model and run.rules.skips_empty_models) for run in task.runs)
    if model is None or not wanted:
        return task
    subject, name = task.runs[0].subject, task.name
    marks = {"--model": fingerprint(settings.model)} if settings.model else {}
    taken = [run for run in task.runs if model.takes(run)]
    estimates: dict[str | None, dict[str, Estimate]] = {None: model.estimates(taken)}
    extras = {
        f"the contrast {c.label} of the task {name}": _recipe(c, estimates[None].get(c.label), len(taken))
        for c in model.contrasts
    }
    for session in sessions_apart(model, taken, settings):
        estimates[session] = model.estimates([run for run in taken if run.session == session])
        extras[f"the maps of the session {session} of the task {name}"] = True
    modelling = Step(f"model-{subject}-{name}", inputs=marks, extras=extras, needs=needing(task.warping))
    return replace(task, model=model, modelling=modelling, estimates=estimates)


def sessions_apart(model: TaskModel, runs: Sequence[Run], settings: Settings) -> list[str]:
    """The sessions of ``runs`` that get maps of their own."""
    paired = {label.removeprefix("ses-") for label in settings.paired_sessions or ()}
    found = {run.session for run in runs if run.session}
    return sorted(found if model.wants_sessions else found & paired)


def _recipe(contrast: Contrast, estimate: Estimate | None, runs: int) -> Any:
    """How a map is made, as JSON holds it: its weights alone, if it is a t contrast over all ``runs``."""
    if estimate is None:  # runs that give no map must not pass for those that gave it
        return None if runs else contrast.weights
    if isinstance(estimate, Mean) and len(estimate.runs) == runs and contrast.test == "t":
        return estimate.rows[0]
    return json.loads(json.dumps(asdict(estimate)))
