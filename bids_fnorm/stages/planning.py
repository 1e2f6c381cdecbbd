"""From a study to a plan that agrees with the options and with finished work."""

import logging
from dataclasses import replace

from bids_fnorm.dataset.description import describe_output
from bids_fnorm.dataset.study import Study
from bids_fnorm.errors import combined
from bids_fnorm.stages import dry_run
from bids_fnorm.stages.control.call import Call
from bids_fnorm.stages.control.conflicts import settle
from bids_fnorm.stages.control.plan import Plan
from bids_fnorm.stages.control.remembered import in_use
from bids_fnorm.stages.group_level import analysis_steps
from bids_fnorm.stages.options import option_problems

logger = logging.getLogger(__name__)


def plan_call(call: Call, study: Study) -> Plan | None:
    """Refuse what is wrong or conflicts, and save the settings. A dry run prints the plan and gives None."""
    settings, records, plan = call.settings, call.records, _planned(call, study)
    if problems := option_problems(plan):
        raise combined(problems)
    if not records.read("template"):
        plan.check_members()
    group = analysis_steps(plan, plan.selected) if "analyze" in call.stages else {}
    steps = [plan.template, *map(plan.reducing, {*plan.members, *plan.selected}), *group.values()]
    steps += [step for subject in plan.selected for step in plan.subject(subject).steps]
    if settings.dry_run:
        print(dry_run.describe(plan, call.stages, group, settle(records, settings, steps)))
        return None
    with records.settling():
        call.require_unmoved()
        settle(records, settings, steps)
        if settings.overwrite:  # this job or another may have discarded the template since it was planned
            plan = _planned(call, study)
            plan.check_members()
        replace(call.remembered, grid=plan.context.grid).save()
        describe_output(records.out, plan.context.links, in_use(settings))
    call.log.open(records.out)
    _announce(plan)
    return plan


def _planned(call: Call, study: Study) -> Plan:
    """Subjects added later must not change the grid under finished work."""
    earlier = call.remembered.grid if call.records.has_any("reduce") else None
    kept = earlier and any(run.is_rest and run.header.grid.matches(earlier) for run in study.runs)
    grid = earlier if earlier and kept else study.grid
    return Plan(call.settings, call.records, study, grid, call.remembered.contrasts)


def _announce(plan: Plan) -> None:
    study, members = plan.study, len(plan.members)
    logger.info("%d subjects in %s, analysed on %s.", len(study.subjects), study.space, plan.context.grid)
    if plan.settings.template:
        logger.info("The template is the one in %s.", plan.settings.template)
    else:
        logger.info("The template comes from %d subjects, whatever --participant-label says.", members)
