"""The analyze stage's work for normalized subjects: who is in it, who is not, and what the report is told."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bids_fnorm.analyses.verdict.analysis import judge_warps
from bids_fnorm.engine.steps import Step, needing
from bids_fnorm.engine.workers import Workers
from bids_fnorm.inputs.hold_out import what_is_fitted
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.workflow.group import assembly
from bids_fnorm.workflow.group.steps import group_steps
from bids_fnorm.workflow.plan import Plan
from bids_fnorm.workflow.stages.analyze import GroupWork
from bids_fnorm.workflow.subject_plan import SubjectPlan

_MOST_DEFAULTS = 8  # default contrasts of a task that get permutations unasked


def analysis_steps(plan: Plan, subjects: Sequence[str]) -> dict[str, Step]:
    """The step of each group analysis of ``subjects``."""
    return _steps(plan, subjects, _design(plan, subjects))


def group_work(plan: Plan, workers: Workers, subjects: Sequence[str], failed: Sequence[LeftOut]) -> GroupWork:
    """The work for ``subjects``, naming those who ``failed`` in earlier stages."""
    plans, gone = [plan.subject(subject) for subject in subjects], {entry.subject for entry in failed}
    design = _design(plan, subjects)
    warped = [step for one in plans for step in (one.fitting, *(task.warping for task in one.tasks))]
    unused = [entry for entry in plan.study.left_out if entry.subject not in gone]
    fwhm_mm = plan.context.cleaning.smoothing_fwhm
    fitted = tuple(sorted({run.task for run in plan.study.runs if run.fitted}))
    seen = tuple(sorted(plan.seen_tasks(subjects)))
    return GroupWork(
        judging=Step("group-verdict", needs=needing(*warped)),
        steps=_steps(plan, subjects, design),
        assemble=lambda: replace(
            assembly.of_subjects(plan.context, plans, design),
            fitted_tasks=fitted,
            seen_tasks=seen,
            models=plan.models,
            workers=workers,
            work=plan.records.work,
        ),
        judge=lambda cohort: judge_warps(cohort, fwhm_mm, workers, plan.records.work / "verdict"),
        left_out=[*failed, *unused, *design.left_out, *_unestimated(plan, plans)],
        facts=_facts(plan, design),
    )


def _design(plan: Plan, subjects: Sequence[str]) -> GroupDesign:
    """The plan's, with what the first-level models add to it."""
    design = plan.design(subjects)
    stated = {task: model.stated for task, model in plan.models.items() if model.stated and design.model}
    places = {(r.subject, r.session): stated[r.task].tables for r in plan.study.runs if r.task in stated}
    rows = tuple(tables.of_session(*place) for place, tables in places.items() if place[0] in subjects)
    defaults = {
        task: [c.label for c in model.contrasts if c.is_default] for task, model in plan.models.items()
    }
    many = {task: labels for task, labels in defaults.items() if len(labels) > _MOST_DEFAULTS}
    return replace(design, of_sessions=rows, unpermuted=many if plan.settings.permutations is None else {})


def _steps(plan: Plan, subjects: Sequence[str], design: GroupDesign) -> dict[str, Step]:
    needs = needing(*(plan.subject(s).reporting for s in subjects))
    return group_steps(plan.records, plan.settings, design, needs, {})


def _unestimated(plan: Plan, subjects: Sequence[SubjectPlan]) -> list[LeftOut]:
    return [
        LeftOut(one.subject, f"the contrast {label} of {task.name}", "no run can estimate it")
        for one in subjects
        for task in one.tasks
        if task.modelling
        for label, stats in plan.records.result(task.modelling)["stats"].items()
        if not stats
    ]


def _facts(plan: Plan, design: GroupDesign) -> dict[str, Any]:
    return {
        "method": plan.settings.method,
        "fit_on": plan.study.choice.fit_on,
        "fitted_and_held_out": what_is_fitted(plan.study),
        "unmodelled_tasks": plan.unmodelled,
        "space": plan.study.space,
        "grid": str(plan.context.grid),
        "preprocessed_here": plan.records.has_any("preprocess"),
        "has_confounds": any(run.confounds for run in plan.study.runs),
        "has_outliers": any(run.outliers for run in plan.study.runs),
        "drops_movers": all(run.rules.drops_movers for run in plan.study.runs),
        "groups": design.groups or None,
        "why_no_groups": design.why_no_groups,
        "models": plan.model_facts(),
    }
