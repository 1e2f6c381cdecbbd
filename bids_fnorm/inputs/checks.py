"""The one quick pass over a study's tables and masks, which reports all their problems together."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from bids_fnorm.errors import DataError, FnormError, MissingInputError, UsageError, listing
from bids_fnorm.formats.headers import read_header
from bids_fnorm.inputs.confounds import Confounds, load_confounds
from bids_fnorm.inputs.exclusion import refusal
from bids_fnorm.inputs.first_level.checks import Modelling
from bids_fnorm.inputs.first_level.conditions import with_condition_columns
from bids_fnorm.inputs.group_tests.schedule import Schedule, announce, check_schedule, expected_offers
from bids_fnorm.inputs.hold_out import MIN_FREEDOM, hold_out, slabs, unfitted
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Demands, Selection, fd_limits
from bids_fnorm.inputs.rules import CURRENT
from bids_fnorm.inputs.study import LeftOut, Run, Study, Unused

logger = logging.getLogger(__name__)


MOST_CENSORED = 0.5  # of a run that enters the group's analyses


def check_study(study: Study, selection: Selection, demands: Demands) -> Study:
    """Refuse ``study`` with all its problems, or return it without the runs that cannot be used.

    The fitted tasks of the study that is returned have their part held out.
    """
    found = _Inspection(study, selection, demands)
    if found.problems:
        raise refusal(found.problems, found.faulty, selection.exclude)
    study = study.keeping(found.runs, found.dropped.values())
    unmodelled = [
        LeftOut(r.subject, f"the model of {r.name}", r.why_no_model) for r in study.runs if r.why_no_model
    ]
    notes = [*found.notes, *found.modelling.notes, *_lacks(study, demands.confounds)]
    study = replace(study, left_out=(*study.left_out, *unmodelled), notes=(*study.notes, *notes))
    if not any(map(selection.needs, study.subjects)):
        reasons = [entry for entry in study.left_out if selection.needs(entry.subject)]
        raise DataError(f"No selected subject can be analysed. {listing(reasons, 6)}.")
    _log(study, notes, found.modelling)
    announce(found.schedule)
    return study


def refuse_any(
    study: Study, selection: Selection, demands: Demands, problems: list[FnormError], faulty: Collection[str]
) -> None:
    """Raise the ``problems`` of the ``faulty`` runs together with all that ``check_study`` would refuse."""
    if study.runs:
        found = _Inspection(study, selection, demands)
        problems, faulty = problems + found.problems, {*faulty, *found.faulty}
    if problems:
        raise refusal(problems, faulty, selection.exclude)


class _Inspection:
    """Reads each table, and sorts what it finds into problems and runs to leave out."""

    def __init__(self, study: Study, selection: Selection, demands: Demands) -> None:
        self._study, self._selection, self._demands = study, selection, demands
        self.problems: list[FnormError] = []
        self.faulty: set[str] = set()
        self.dropped: dict[str, Unused] = {}
        self.notes: list[str] = []
        self.schedule = Schedule()
        self._confounds: dict[Run, Confounds] = {}

        with self._noting():
            self._study = study = with_condition_columns(study, demands.condition_column)
        self._missing_confounds()
        for run in study.runs:
            with self._noting(run):
                _check_mask(run)
            with self._noting(run):
                self._length(run)
        usable = [run for run in study.runs if run.name not in self.dropped]
        self.modelling = Modelling(study, usable, demands, self._refuse)
        for run in () if selection.rules.keeps_runs_short_of_model else usable:
            with self._noting(run):
                self._length_for_model(run)
        self.runs = self._with_enough_to_fit(self._held_out())
        with self._noting():
            self._group_tests()

    def _group_tests(self) -> None:
        study, modelling = self._study.keeping(self.runs), self.modelling
        design = load_design(study.participants, self._study.subjects, self._demands.grouping)
        runs = [run for run in study.runs if run.is_analysed and not run.why_no_model]
        if not self.problems and len(study.subjects) > 1:
            sessions = (run.session for run in study.runs if run.is_analysed and run.session)
            self.schedule = check_schedule(design, expected_offers(runs, modelling.models, design), sessions)

    @contextmanager
    def _noting(self, run: Run | None = None) -> Iterator[None]:
        try:
            yield
        except FnormError as problem:
            self._refuse(problem, run)

    def _refuse(self, problem: FnormError, run: Run | None) -> None:
        """Note a refusal and go on. A faulty ``run`` that this call has no need of is only left out."""
        if run is None or self._selection.needs(run.subject, bool(run.fitted)):
            self.problems.append(problem)
            self.faulty |= {run.name} if run else set()
        else:
            self._drop(run, str(problem))

    def _drop(self, run: Run, why: str) -> None:
        self.dropped.setdefault(run.name, Unused(run.entities, why, run))

    def _missing_confounds(self) -> None:
        lacking = [run for run in self._study.runs if run.confounds is None]
        if self._demands.confounds == "none" or len(lacking) == len(self._study.runs):
            return
        needed = [run for run in lacking if self._selection.needs(run.subject, bool(run.fitted))]
        for run in lacking:
            self._drop(run, "it has no confounds table, unlike other runs; --confounds none keeps it")
        self.faulty |= {run.name for run in needed}
        if needed:
            self.problems.append(
                MissingInputError(
                    f"{len(needed)} of {len(self._study.runs)} runs have no *_desc-confounds_timeseries.tsv: "
                    f"{listing(run.bold for run in needed)}. Add the tables, or treat all runs alike with "
                    "--confounds none."
                )
            )

    def _length(self, run: Run) -> None:
        self._confounds[run] = confounds = load_confounds(run, self._demands.confounds)
        if not run.rules.checks_compcor_masks and self._demands.confounds == "compcor":
            try:
                load_confounds(replace(run, rules=CURRENT), "compcor")
            except MissingInputError as doubt:
                self.notes.append(
                    f"In this folder {run.name} keeps CompCor columns that may be of CSF alone, and mending "
                    f"that takes --overwrite. {doubt}"
                )
        if why := _why_too_short(run, confounds):
            self._drop(run, why)
        elif confounds.censored > MOST_CENSORED and (not run.is_rest or self._study.choice.splits_rest):
            why = (
                f"over half its volumes ({confounds.censored:.0%}) are censored; {_censoring(run, confounds)}"
            )
            if not run.rules.drops_movers:
                self.notes.append(f"{run.name} is kept in this folder, and --overwrite leaves it out: {why}.")
            else:
                self._drop(run, why)

    def _length_for_model(self, run: Run) -> None:
        """Leave out of everything a run that is too short for the confounds of ``--model``."""
        model = self.modelling.models.get(run.task)
        if (
            model
            and model.confounds
            and (why := _why_too_short(run, model.load_confounds(run, self._demands.confounds)))
        ):
            self._drop(run, why)

    def _held_out(self) -> dict[Run, int]:
        """The usable runs, with their parts held out; and the degrees of freedom that each gives the fit."""
        parts: dict[tuple[str, str], dict[Run, Confounds]] = defaultdict(dict)
        narrow = self._slabs()
        for run, confounds in self._confounds.items():
            if run.name not in self.dropped:
                kind = "split" if self._study.choice.splits(run.task) else "whole"
                parts[run.subject, "slab" if (run.subject, run.task) in narrow else kind][run] = confounds
        found, modelling = {}, self.modelling
        evoking = {run.task for run in modelling.events}
        for (_, kind), runs in parts.items():
            eventless = [run for run in runs if run.task in evoking and run not in modelling.events]
            split = hold_out(runs, eventless) if kind == "split" else list(runs)
            split = list(map(unfitted, split)) if kind == "slab" else split
            for run, (whole, confounds) in zip(split, runs.items(), strict=True):
                events = None if whole in modelling.unread else run.events
                run = replace(run, events=events, why_no_model=modelling.why_not.get(whole))
                found[run] = confounds.within(run.fitted).freedom(run.tr) if run.fitted else 0
        order = {run.bold: position for position, run in enumerate(self._study.runs)}
        return dict(sorted(found.items(), key=lambda item: order[item[0].bold]))

    def _slabs(self) -> set[tuple[str, str]]:
        """Each subject and task that covers too little to be fitted."""
        found: set[tuple[str, str]] = set()
        unusable = {*self.dropped, *self.faulty}
        for subject in self._study.subjects if self._selection.rules.holds_out_slabs else ():
            runs = [run for run in self._study.fitted(subject) if run.name not in unusable]
            with suppress(FnormError):  # a damaged image costs its own subject, when that is reduced
                found |= {(subject, task) for task in slabs(runs)}
        if found:
            self.notes.append(
                f"The warps are not fitted to {listing(sorted(f'sub-{s}_task-{task}' for s, task in found), 6)}, "
                "for covering much less than other tasks; --task fits one alone."
            )
        return found

    def _with_enough_to_fit(self, runs: dict[Run, int]) -> list[Run]:
        """A few subjects with too little to fit are left out; if most have too little, the order is wrong."""
        freedom: Counter[str] = Counter()
        for run, count in runs.items():
            if run.fitted:
                freedom[run.subject] += count
        asked = self._demands.components
        short = [subject for subject, count in freedom.items() if count < (asked or 0)]
        if short and 2 * len(short) >= len(freedom):
            self.problems.append(
                UsageError(
                    f"{len(short)} of {len(freedom)} subjects have too few volumes to fit {asked} "
                    "components, after censoring, confounds and drift. The largest possible "
                    f"--n-components is {min(freedom.values())}."
                )
            )
        lost = [run for run in runs if run.fitted and run.subject in short]
        for run in lost:
            self._drop(
                run, f"their runs allow {freedom[run.subject]} components, and --n-components is {asked}"
            )
        return [run for run in runs if run not in lost]


def _why_too_short(run: Run, confounds: Confounds) -> str | None:
    kept, freedom = int(confounds.keep.sum()), confounds.freedom(run.tr)
    if freedom >= MIN_FREEDOM:
        return None
    ways = [_censoring(run, confounds)] * bool(confounds.censored)
    ways += ["--confounds with fewer regressors needs fewer"] * bool(confounds.names)
    needed = kept - freedom + MIN_FREEDOM
    return "; ".join(
        [f"{kept} of {run.volumes} volumes are left after censoring, and {needed} are needed", *ways]
    )


def _censoring(run: Run, confounds: Confounds) -> str:
    if confounds.fd is None or (run.outliers and run.outliers.flagged):
        return "XCP-D's own --fd-thresh decides which are"
    rest, task = (f"{limit:g}" for limit in fd_limits(run.fd_threshold))
    higher = f"{np.ceil(10 * np.quantile(confounds.fd[confounds.steady], 0.9)) / 10:g}"
    values = f"{higher} {task}" if run.is_rest else f"{rest} {higher}"
    if float(higher) <= run.fd_limit_mm:
        return f"--fd-threshold censors above {run.fd_limit_mm:g} mm"
    return f"--fd-threshold {values}, in place of {rest} {task}, would keep nine in ten"


def _check_mask(run: Run) -> None:
    if run.mask is None:
        return
    header = read_header(run.mask)
    if header.volumes != 1 or not header.grid.matches(run.header.grid):
        raise DataError(
            f"{run.mask} ({header.volumes} volume(s) of {header.grid}) is not one volume with the voxels and "
            f"affine of its run ({run.header.grid}). Resample it to the run, or remove it."
        )


def _lacks(study: Study, strategy: str) -> Iterator[str]:
    if strategy != "none" and not any(run.confounds for run in study.runs):
        yield "No run has a confounds table: motion is neither regressed out nor censored here."
    for task in study.task_names:
        runs = [run for run in study.runs if run.task == task]
        if not study.choice.is_rest(task) and not any(run.events or run.why_no_model for run in runs):
            sought = all(run.rules.finds_events_of_echoes for run in runs)
            echoes = "" if sought else " If each echo has its own, --overwrite finds them."
            yield f"The task {task} has no events files, so it has no first-level model.{echoes}"


def _log(study: Study, notes: list[str], modelling: Modelling) -> None:
    for note in notes:
        logger.warning("%s", note)
    for (task, rule), counts in modelling.rules.items():
        level = logging.WARNING if "dropped" in rule else logging.INFO
        logger.log(
            level, "In the task %s, %d events %s (%s).", task, counts.total(), rule, listing(counts, 3)
        )
    alike: dict[str, list[LeftOut]] = defaultdict(list)
    for entry in study.left_out:
        alike[entry.why].append(entry)
    for why, entries in alike.items():
        what = dict.fromkeys(entry.what for entry in entries)
        who = dict.fromkeys(f"sub-{entry.subject}" for entry in entries)
        some = "one or more of " * (len(entries) < len(what) * len(who))
        logger.warning("Left out of %s%s: %s (%s).", some, listing(what, 12), ", ".join(who), why)
