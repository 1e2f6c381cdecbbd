"""The analyze stage for normalized subjects: who is in it, who is not, and what the report is told."""

from collections.abc import Sequence
from typing import Any

from bids_fnorm.dataset.participants import load_design
from bids_fnorm.dataset.study import LeftOut
from bids_fnorm.stages import cohorts
from bids_fnorm.stages.analyze import analyze, group_steps
from bids_fnorm.stages.plan import Plan, SubjectPlan
from bids_fnorm.stages.records import Step, needing
from bids_fnorm.stages.verdict import judge_warps
from bids_fnorm.stages.workers import Workers


class GroupLevel:
    """The ``steps`` of the group analyses of ``subjects``. Group labels are first used here."""

    def __init__(self, plan: Plan, subjects: Sequence[SubjectPlan]) -> None:
        self._plan, self._subjects = plan, subjects
        settings, labels = plan.settings, [one.subject for one in subjects]
        options = (settings.group_column, settings.groups, settings.covariates)
        self._design = load_design(plan.study.participants, labels, *options)
        self.steps = group_steps(settings, self._design, needing(*(one.reporting for one in subjects)), {})

    def run(self, workers: Workers, lost: Sequence[LeftOut]) -> list[str]:
        """Analyse and report, naming those ``lost`` in earlier stages. Returns what failed, in words."""
        plan, context = self._plan, self._plan.context
        warped = [step for one in self._subjects for step in (one.fitting, *(t.warping for t in one.tasks))]
        return analyze(
            plan.records,
            plan.settings,
            self.steps,
            assemble=lambda: cohorts.of_subjects(context, self._subjects, self._design),
            judge=lambda cohort: judge_warps(context, cohort, workers),
            judging=Step("group-verdict", needs=needing(*warped)),
            left_out=self._left_out(lost),
            facts=self._facts(),
        )

    def _left_out(self, lost: Sequence[LeftOut]) -> list[LeftOut]:
        gone = {entry.subject for entry in lost}
        entries = [
            *lost,
            *(e for e in self._plan.study.left_out if e.subject not in gone),
            *self._design.left_out,
        ]
        for one in self._subjects:
            for task in one.tasks:
                stats = self._plan.records.result(task.modelling)["stats"] if task.modelling else {}
                entries += [
                    LeftOut(one.subject, f"the contrast {label} of {task.name}", "no run can estimate it")
                    for label, written in stats.items()
                    if not written
                ]
        return entries

    def _facts(self) -> dict[str, Any]:
        plan = self._plan
        return {
            "method": plan.settings.method,
            "space": plan.study.space,
            "grid": str(plan.context.grid),
            "preprocessed_here": plan.records.has_any("preprocess"),
            "has_confounds": any(run.confounds for run in plan.study.runs),
            "groups": self._design.names,
            "why_no_groups": self._design.why_no_groups,
            "models": {
                task: {"hrf": model.hrf, "high_pass_s": model.high_pass_s, "confounds": model.confounds}
                for task, model in plan.models.items()
            },
        }
