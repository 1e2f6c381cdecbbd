"""The normalize stage: one subject's warp, warped runs, first-level maps and report."""

from bids_fnorm.dataset import names
from bids_fnorm.dataset.template import read_template
from bids_fnorm.stages.plan import Context, SubjectPlan
from bids_fnorm.stages.records import sweep
from bids_fnorm.stages.task_runs import process_task
from bids_fnorm.stages.warps import read_warp, write_warp


def normalize_subject(context: Context, plan: SubjectPlan, is_member: bool, wait: bool = True) -> None:
    """Do whatever is not yet done of a subject's ``plan``."""
    from bids_fnorm.report.subject import write_subject_report  # matplotlib is slow to import

    records, subject = context.records, plan.subject
    with records.lock(f"normalize-{subject}", wait):
        if all(map(records.is_done, plan.steps)):
            return
        sweep(records.out / f"sub-{subject}")
        template = read_template(records.out / names.TEMPLATE).on(context.grid)
        if not records.is_done(plan.fitting):
            records.begin(plan.fitting)
            records.finish(plan.fitting, write_warp(context, plan, template, is_member))

        warp = read_warp(context, subject)
        for task in plan.tasks:
            process_task(context, subject, task, warp, template)

        records.begin(plan.reporting)
        records.finish(plan.reporting, [write_subject_report(records.out, subject, warp, template)])
