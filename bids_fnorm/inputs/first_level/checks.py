"""Which runs can enter their task's model. One that cannot is still warped and judged."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, FnormError, listing, noting
from bids_fnorm.inputs.events import read_events
from bids_fnorm.inputs.first_level.conditions import doubts, misspelt
from bids_fnorm.inputs.first_level.from_model import NOT_IN_INPUT
from bids_fnorm.inputs.first_level.from_options import models_for
from bids_fnorm.inputs.request import Demands
from bids_fnorm.inputs.study import Run, Study
from bids_fnorm.inputs.task_model import Stated, TaskModel

logger = logging.getLogger(__name__)


class Modelling:
    """Reads the events of a study's usable ``runs``, and gives ``refuse`` each fault that is more than one run's.

    ``events`` has those of each run that has any, and ``unread`` the runs whose files are faulty. ``why_not``
    says why a run is not modelled, and ``rules`` counts by task and rule the events of each run.
    """

    def __init__(
        self,
        study: Study,
        runs: Sequence[Run],
        demands: Demands,
        refuse: Callable[[FnormError, Run | None], None],
    ) -> None:
        self._strategy, self._refuse = demands.confounds, refuse
        self.events: dict[Run, pd.DataFrame] = {}
        self.unread: set[Run] = set()
        self.why_not: dict[Run, str] = {}
        self.rules: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self.notes: list[str] = []
        self.models: dict[str, TaskModel] = {}

        tasks = {task: [run for run in runs if run.task == task] for task in sorted({r.task for r in runs})}
        for task, own in tasks.items():
            self._read(task, own, sum(run.task == task for run in study.runs))
        conditions = {run: set(own["trial_type"]) for run, own in self.events.items() if run.is_analysed}
        problems: list[FnormError] = []
        with noting(problems):
            self.models = models_for(conditions, study, demands.contrast, demands.model)
        for problem in problems:
            refuse(problem, None)
        for task, model in self.models.items():
            self._check(task, [run for run in tasks[task] if run.is_analysed], model)
        if demands.model and (others := [task for task, model in self.models.items() if not model.stated]):
            logger.info("--model does not cover the tasks %s, which keep the default model.", listing(others))

    def _read(self, task: str, runs: Sequence[Run], total: int) -> None:
        faults: dict[Run, FnormError] = {}
        for run in runs:
            try:
                events, rules = read_events(run)
            except FnormError as fault:
                faults[run] = fault
                continue
            if events is not None:
                self.events[run] = events
            for rule, count in rules.items():
                self.rules[task, rule][run.name] = count
        for run, problem in faults.items():
            assert run.events
            # A fault in half the runs is the study's, and a link only needs fetching.
            if 2 * len(faults) >= total or not run.events.exists():
                self._refuse(problem, run)
            else:
                self.unread.add(run)
                self.why_not[run] = f"its events cannot be read: {problem} Then add --overwrite"
        empty = [run for run in runs if run.events and run not in self.events and run not in faults]
        if hiding := [f"{run.events} hides {run.hidden_events}" for run in empty if run.hidden_events]:
            self.notes.append(
                f"In the task {task}, {len(hiding)} events files hold no event, and hide a more general file: "
                f"{hiding[0]}{', and so on' * (len(hiding) > 1)}. Delete the empty ones to use it."
            )

    def _check(self, task: str, runs: Sequence[Run], model: TaskModel) -> None:
        events = {run: self.events[run] for run in runs if run in self.events}
        for run in runs:
            try:
                if run not in events:
                    self.why_not.setdefault(run, "no events were found for the run")
                elif model.stated and run.name in model.stated.left_out:
                    self.why_not[run] = model.stated.left_out[run.name]
                elif model.contrasts and (why := self._why_too_large(run, model)):
                    self.why_not[run] = why
            except FnormError as problem:
                self._refuse(problem, run)
        if model.stated:
            self._stated(task, model.stated)
            events = {run: own for run, own in events.items() if self.why_not.get(run) != NOT_IN_INPUT}
        if sessions := model.pooled_sessions(run for run in runs if run not in self.why_not):
            logger.info(
                "In the task %s, each subject's maps pool their sessions (%s). --paired-sessions A B compares two.",
                task,
                listing(sessions),
            )
        for text, odd in misspelt(events, model):
            if not odd[0].rules.refuses_misspelt_conditions:
                self.notes.append(text)
                continue
            for run in odd:
                self._refuse(DataError(text), run)
        self.notes += doubts(task, events, model)

    def _stated(self, task: str, stated: Stated) -> None:
        self.notes += stated.notes
        # The rules about conditions say nothing of a model's other regressors.
        for key in [key for key in self.rules if key[0] == task and stated.further and "have no " in key[1]]:
            if "onset" not in key[1]:
                counts = self.rules.pop(key)
                if len(stated.further) < len(stated.names) and "dropped" in key[1]:
                    self.rules[task, f"{key[1]} from the conditions"] = counts
        for column, gaps in stated.gaps.items():
            rule = f"have n/a for {column}, and are dropped from what --model makes of it unless it fills them in"
            self.rules[task, rule].update(gaps)

    def _why_too_large(self, run: Run, model: TaskModel) -> str | None:
        confounds = model.load_confounds(run, self._strategy)
        count = len(model.stated.names) if model.stated else self.events[run]["trial_type"].nunique()
        drifts = 2 * run.volumes * run.tr / model.high_pass_s if model.high_pass_s else 0
        kept, each = int(confounds.keep.sum()), 3 if "dispersion" in model.hrf else 2
        if each * count + len(confounds.names) + drifts + 2 < kept:  # the usual case needs no design
            return None
        found = model.design(run, self._strategy)
        assert found
        design, matrix = found[0], found[0].matrix[confounds.keep]
        if np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), 1e-8) < kept:
            return None
        return (
            f"its {kept} volumes are too few for {len(design.conditions)} conditions and {design.nuisance.shape[1]} "
            "other regressors; --condition-column, --confounds or --model makes the model smaller"
        )
