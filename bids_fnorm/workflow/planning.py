"""From a study to a plan that agrees with the options and with finished work."""

import logging
from collections.abc import Mapping
from pathlib import Path

from bids_fnorm.engine.steps import Step
from bids_fnorm.errors import combined
from bids_fnorm.inputs.hold_out import what_is_fitted
from bids_fnorm.inputs.study import Study
from bids_fnorm.outputs import names
from bids_fnorm.outputs.description import describe_output
from bids_fnorm.workflow import dry_run
from bids_fnorm.workflow.call import Call
from bids_fnorm.workflow.corrections import bring_up_to_date
from bids_fnorm.workflow.group.of_runs import analysis_steps
from bids_fnorm.workflow.option_checks import option_problems
from bids_fnorm.workflow.plan import GRID_KEY, Plan
from bids_fnorm.workflow.remembered import in_use

logger = logging.getLogger(__name__)


def plan_call(call: Call, study: Study) -> Plan | None:
    """Refuse what is wrong or conflicts, and save the settings. None if there is nothing to run."""
    settings, records, plan = call.settings, call.records, _planned(call, study)
    if problems := option_problems(plan):
        raise combined(problems)
    if not records.read("template"):
        plan.check_members()
    group = analysis_steps(plan, plan.selected) if "analyze" in call.stages else {}
    steps = [
        *plan.abandoned(),
        plan.template,
        *map(plan.reducing, {*plan.members, *plan.selected}),
        *group.values(),
    ]
    steps += [step for subject in plan.selected for step in plan.subject(subject).steps]
    steps += _off_the_grid(call, plan)
    if settings.dry_run:
        discarded = call.settle(steps, call.read_otherwise(study.choice))
        if not settings.overwrite:
            bring_up_to_date(records, *_wanted(call, plan, group), dry_run=True)
        print(dry_run.describe(plan, call.stages, group, discarded))
        return None
    with records.settling():
        call.require_unmoved()
        call.settle(steps, call.read_otherwise(study.choice))
        if settings.overwrite:  # this job or another may have discarded the template since it was planned
            plan = _planned(call, study)
            plan.check_members()
        if not bring_up_to_date(records, *_wanted(call, plan, group), dry_run=False):
            return None
        call.remember(grid=plan.context.grid, chosen=study.choice)
        describe_output(records.out, plan.context.links, in_use(settings))
    call.log.open(records.out)
    _announce(plan)
    return plan


def _wanted(call: Call, plan: Plan, group: Mapping[str, Step]) -> tuple[list[Step], list[Path]]:
    """The steps and the pages that the call's level asks for."""
    if "template" not in call.stages:
        return [plan.reducing(subject) for subject in plan.unwarped()], []
    if "normalize" not in call.stages:
        return [plan.template], []
    steps = [plan.template, *group.values(), *(step for s in plan.selected for step in plan.subject(s).steps)]
    return steps, [names.report(plan.records.out)] if group else []


def _planned(call: Call, study: Study) -> Plan:
    """Subjects added later must not change the grid under finished work."""
    earlier = call.remembered.grid if call.records.has_any("reduce") else None
    kept = earlier and any(run.fitted and run.header.grid.matches(earlier) for run in study.runs)
    grid = earlier if earlier and kept else study.grid
    return Plan(call.settings, call.records, study, grid, call.remembered.contrasts)


def _off_the_grid(call: Call, plan: Plan) -> list[Step]:
    """If the grid has changed after all, every finished reduction, as a step that conflicts with its record.

    A reduction's id has the grid's size alone, and a flipped or shifted grid has the same.
    """
    earlier = call.remembered.grid
    if earlier is None or earlier.matches(plan.context.grid):
        return []
    return [
        Step(name, record["settings"], record["inputs"] | {GRID_KEY: "another"})
        for name, record in call.records.everything().items()
        if call.records.kind(name) == "reduce"
    ]


def _announce(plan: Plan) -> None:
    study, members = plan.study, len(plan.members)
    logger.info("%d subjects in %s, analysed on %s.", len(study.subjects), study.space, plan.context.grid)
    logger.info("%s", what_is_fitted(study))
    for task, why in plan.unmodelled.items():
        logger.warning("The task %s is warped and judged, but has no first-level model: %s.", task, why)
    if plan.settings.template:
        logger.info("The template is the one in %s.", plan.settings.template)
    else:
        logger.info("The template comes from %d subjects, whatever --participant-label says.", members)
