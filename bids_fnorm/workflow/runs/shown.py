"""What a subject's page shows of their runs and models."""

import pandas as pd

from bids_fnorm.inputs.confounds import load_confounds
from bids_fnorm.outputs import names
from bids_fnorm.report.subject.contrasts import ContrastMaps
from bids_fnorm.report.subject.runs import RunCourse
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.subject_plan import SubjectPlan


def run_course(context: Context, plan: SubjectPlan, name: str) -> RunCourse:
    """The motion, censoring and design of the run called ``name``, whose confounds can be read."""
    strategy = context.cleaning.confounds
    runs = [*plan.runs, *(one.run for one in plan.unused if one.run)]
    run = next(run for run in runs if run.name == name)
    confounds = load_confounds(run, strategy)
    limit = None if strategy == "none" else run.fd_limit_mm
    model = next((task.model for task in plan.tasks if run in task.runs), None)
    if not (fitted := model.design(run, strategy) if model else None):
        return RunCourse(confounds.fd, limit, confounds.steady, confounds.keep, run.tr)
    design, keep = fitted
    matrix = pd.DataFrame(design.matrix, columns=list(design.columns))
    return RunCourse(confounds.fd, limit, confounds.steady, keep, run.tr, matrix, list(design.conditions))


def contrast_maps(context: Context, plan: SubjectPlan) -> list[ContrastMaps]:
    """Every contrast of a subject whose tasks are done."""
    maps = []
    for task in plan.tasks:
        if task.model and task.modelling:
            stats = context.records.result(task.modelling)["stats"]
            for contrast in task.model.contrasts:
                arms = names.ARMS if stats.get(contrast.label) else ()
                z = {
                    arm: names.first_level(context.out, plan.subject, task.name, contrast.label, arm, "z")
                    for arm in arms
                }
                maps.append(ContrastMaps(task.name, contrast.name, z, signed=contrast.test == "t"))
    return maps
