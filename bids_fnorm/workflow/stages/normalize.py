"""The normalize stage: each subject's warp, warped runs, first-level maps and report."""

from functools import partial

import pandas as pd

from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import sweep
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import read_template
from bids_fnorm.outputs.transforms import read_warp
from bids_fnorm.report import subject as subject_page
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting.warps import write_warp
from bids_fnorm.workflow.plan import Plan
from bids_fnorm.workflow.runs.account import subject_rows
from bids_fnorm.workflow.runs.shown import contrast_maps, run_course
from bids_fnorm.workflow.runs.task import process_task
from bids_fnorm.workflow.stages.reduce import reduce_subject
from bids_fnorm.workflow.subject_plan import SubjectPlan


def normalize(plan: Plan, workers: Workers, subjects: list[str]) -> dict[str, Exception]:
    """Do whatever is not yet done for ``subjects``, and return the failures."""
    members = set(plan.members)
    pending = [s for s in subjects if not all(map(plan.records.is_done, plan.subject(s).steps))]
    calls = {s: (plan.context, plan.subject(s), s in members) for s in pending}
    return workers.all_locked("Normalizing", _normalize_subject, calls)


def _normalize_subject(context: Context, plan: SubjectPlan, is_member: bool) -> None:
    records, subject = context.records, plan.subject
    with records.lock(f"normalize-{subject}", wait=False):
        if all(map(records.is_done, plan.steps)):
            return
        sweep(records.out / f"sub-{subject}")
        template = read_template(records.out / names.TEMPLATE).on(context.grid)
        if not records.is_done(plan.fitting):
            records.begin(plan.fitting)
            reduce_subject(context, subject, plan.fitted_runs, plan.reducing, plan.models)
            records.finish(plan.fitting, write_warp(context, plan, template, is_member))

        warp = read_warp(records.out, subject, context.space)
        for task in plan.tasks:
            process_task(context, subject, task, warp, template)

        records.begin(plan.reporting)
        rows = pd.DataFrame(subject_rows(context, plan))
        courses, maps = partial(run_course, context, plan), contrast_maps(context, plan)
        page = subject_page.write_subject_report(records.out, subject, warp, template, rows, courses, maps)
        records.finish(plan.reporting, [page])
