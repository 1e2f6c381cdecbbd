"""A task's first-level model: the one type that the options and a Stats Model both fill."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bids_fnorm.errors import listing
from bids_fnorm.inputs.confounds import Confounds, confound_columns, load_confounds, modern_name
from bids_fnorm.inputs.events import load_events
from bids_fnorm.inputs.stats_model.facts import Tables
from bids_fnorm.inputs.stats_model.reading import NodeContrast, StatsModel
from bids_fnorm.inputs.stats_model.run_node import run_columns
from bids_fnorm.inputs.stats_model.within_subject import keeps_sessions, subject_maps
from bids_fnorm.inputs.study import Run
from bids_fnorm.statistics.cleaning import HIGH_PASS_S
from bids_fnorm.statistics.design import Design, Regressor, condition_regressors, design_of
from bids_fnorm.statistics.estimates import Estimate, Mean, Weights, means


@dataclass(frozen=True)
class Contrast:
    """One of a subject's maps: its ``name`` as the user knows it, and a ``label`` for file names.

    Its ``test`` is "t" or "F". ``rows`` weigh the regressors of each run, unless a later node makes it.
    One that ``is_stated`` comes from the model file, as a result of its ``nodes`` or on the way to them.
    One that ``is_default`` was named by no call and no file.
    """

    name: str
    label: str
    rows: tuple[Weights, ...]
    test: str = "t"
    is_stated: bool = False
    nodes: tuple[str, ...] = ()
    is_default: bool = False

    @property
    def weights(self) -> Weights:
        """Those of a t contrast of each run's regressors; empty for any other."""
        return self.rows[0] if self.rows and self.test == "t" else {}


@dataclass(frozen=True, eq=False)
class Stated:
    """A model ``file`` as it applies to one task.

    ``names`` has our name for each regressor that contrasts can weigh; those ``from_table`` are confounds,
    and the ``further`` ones are all but plain conditions. ``first`` are the Run node's contrasts, in our
    names. ``left_out`` says by name why a run is not modelled, ``gaps`` counts by column and run the events
    that have no value, and ``notes`` say what the user should know. ``codings`` are by node
    the reference levels of its factors.
    """

    file: StatsModel
    names: dict[str, str]
    from_table: tuple[str, ...]
    further: tuple[str, ...]
    first: tuple[NodeContrast, ...]
    tables: Tables
    left_out: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, dict[str, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    codings: dict[str, dict[str, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class TaskModel:
    """The ``conditions`` modelled, modulators included, and the rest of the design.

    Without ``confounds``, the strategy rules. ``hrf`` lists the kinds of response, as in "spm + derivative".
    The contrasts are ``by_default`` if none was asked for.
    """

    contrasts: tuple[Contrast, ...]
    conditions: tuple[str, ...]
    confounds: tuple[str, ...] | None = None
    hrf: str = "spm"
    high_pass_s: float | None = HIGH_PASS_S
    by_default: bool = False
    stated: Stated | None = None

    @property
    def why_no_contrasts(self) -> str | None:
        """The reason and the remedy, if it has none."""
        if self.contrasts:
            return None
        return (
            f"its {len(self.conditions)} conditions ({listing(self.conditions, 4)}) are too many to map each. "
            "Give --contrast or --model to get a model"
        )

    @property
    def derivatives(self) -> bool:
        """Whether every response has its temporal derivative."""
        return all("derivative" in kind for kind in self.hrf.split(", "))

    @property
    def has_dataset_nodes(self) -> bool:
        """Whether a model file states tests across subjects."""
        return bool(self.stated and self.stated.file.at("Dataset"))

    @property
    def wants_sessions(self) -> bool:
        """Whether a model file asks for each session's maps."""
        if not self.stated:
            return False
        file = self.stated.file
        taken = [(file.node(edge.source), node) for node in file.at("Dataset") for edge in node.edges]
        last = [(node, None) for node in file.at("Session", "Subject") if not file.takers(node)]
        return any(keeps_sessions(*pair) for pair in (*taken, *last))

    @property
    def further_mark(self) -> str | None:
        """A digest of how the regressors other than plain conditions are made; None if there are none."""
        if not (self.stated and self.stated.further):
            return None
        node = self.stated.file.nodes[0]
        recipe = (node.instructions, node.x, self.stated.from_table, self.stated.file.input)
        return hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]

    def takes(self, run: Run) -> bool:
        """Whether the run is modelled."""
        return bool(run.events) and not (
            run.why_no_model or (self.stated and run.name in self.stated.left_out)
        )

    def load_confounds(self, run: Run, strategy: str) -> Confounds:
        """The run's confounds: the model's own columns if it names any, or else those of ``strategy``."""
        return load_confounds(run, strategy, self.confounds)

    def regressors(self, run: Run) -> dict[str, Regressor]:
        """What contrasts can weigh in the run, by name; empty if it is not modelled."""
        return self._columns(run)[0]

    def further_regressors(self, run: Run) -> np.ndarray:
        """Those (T, M) that are more than the response to a trial_type, such as modulators."""
        further = self.stated.further if self.stated else ()
        columns = [one.values for name, one in self.regressors(run).items() if name in further]
        return np.column_stack([np.empty((run.volumes, 0)), *columns])

    def design(self, run: Run, strategy: str) -> tuple[Design, np.ndarray] | None:
        """The run's design and the volumes (T,) that it is fitted to; None if it is not modelled."""
        tested, untested, replaced = self._columns(run)
        if not tested:
            return None
        confounds = self.load_confounds(run, strategy)
        # A strategy's cosines stand in for the default filter; one that a model file states is always applied.
        high_pass_s = None if confounds.has_cosines and self.confounds is None else self.high_pass_s
        columns = {
            n: v for n, v in zip(confounds.names, confounds.regressors.T, strict=True) if n not in replaced
        }
        columns |= untested
        nuisance = np.column_stack([np.empty((run.volumes, 0)), *columns.values()])
        return design_of(tested, run.frame_times, nuisance, high_pass_s, list(columns)), confounds.keep

    def estimates(self, runs: Sequence[Run]) -> dict[str, Estimate]:
        """By label, how each contrast is made from one subject's ``runs``, if it can be."""
        runs = [run for run in runs if self.takes(run)]
        if not runs:
            return {}
        stated, names = self.stated, tuple(sorted(run.name for run in runs))
        maps = subject_maps(stated.file, stated.first, stated.tables, runs, stated.codings) if stated else {}
        own = maps.get(runs[0].subject, {})
        return {
            one.label: own[one.name].estimate if one.is_stated else Mean(names, one.rows)
            for one in self.contrasts
            # The Run node's contrast never stands in for a later node's result of the same name.
            if not one.is_stated or (one.name in own and (own[one.name].nodes or not one.nodes))
        }

    def pooled_sessions(self, runs: Iterable[Run]) -> list[str]:
        """The sessions that some subject's map of ``runs`` joins with another."""
        subjects: dict[str, dict[str, Run]] = {}
        for run in runs:
            subjects.setdefault(run.subject, {})[run.name] = run
        found: set[str] = set()
        for own in [own for own in subjects.values() if len({run.session for run in own.values()}) > 1]:
            for estimate in self.estimates(list(own.values())).values():
                sessions = {own[name].session or "" for mean in means(estimate) for name in mean.runs}
                found |= sessions - {""} if len(sessions) > 1 else set()
        return sorted(found)

    def _columns(self, run: Run) -> tuple[dict[str, Regressor], Mapping[str, np.ndarray], set[str]]:
        """The regressors that can be tested, the others, and the confounds that either take the place of."""
        if not self.takes(run) or (events := load_events(run)) is None:
            return {}, {}, set()
        if not (stated := self.stated):
            return condition_regressors(events, run.frame_times, self.hrf), {}, set()
        made = run_columns(stated.file.nodes[0], run)
        found = {name: one for name, one in made.regressors.items() if one.values.any() or one.height}
        for name in stated.from_table:
            for values in confound_columns(run, [name]).values():
                found[name] = Regressor(values)
        tested = {stated.names[name]: one for name, one in found.items() if name in stated.names}
        untested = {name: one.values for name, one in found.items() if name not in stated.names}
        untested |= {f"{n}_{k}": v for n in list(untested) for k, v in found[n].companions.items()}
        replaced = {modern_name(name) for name in (*made.replaced, *stated.from_table)}
        return dict(sorted(tested.items())), untested, replaced
