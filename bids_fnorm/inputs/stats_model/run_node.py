"""The Run node: which runs it takes, and the regressors that it makes of one."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_fnorm.errors import NoMatchError, UsageError, listing
from bids_fnorm.formats.user_tables import find_column
from bids_fnorm.inputs.confounds import confound_columns
from bids_fnorm.inputs.events import event_table
from bids_fnorm.inputs.stats_model.fields import CONDITION_PREFIX, INTERCEPT
from bids_fnorm.inputs.stats_model.reading import Node
from bids_fnorm.inputs.stats_model.transformations import transform
from bids_fnorm.inputs.stats_model.variables import Variable, Variables, is_wild, typed
from bids_fnorm.inputs.study import CONDITION_COLUMN, Run
from bids_fnorm.statistics.design import Regressor


@dataclass(frozen=True, eq=False)
class RunColumns:
    """What X comes to in one run, under the model's names.

    ``regressors`` are all but the ``confounds``, which are names or patterns for the confounds table, less
    any that are ``replaced``. Of the regressors, some are ``of_events``, some of those plain ``conditions``,
    and some ``unconvolved`` though the model did not say so. The run lacks the levels that are ``absent``,
    and ``gaps`` counts the n/a in each column of its events that is used. ``made`` and ``codings`` are
    those of its ``Variables``.
    """

    regressors: dict[str, Regressor]
    confounds: tuple[str, ...]
    replaced: frozenset[str]
    made: frozenset[str]
    codings: dict[str, str]
    of_events: frozenset[str]
    conditions: frozenset[str]
    unconvolved: frozenset[str]
    absent: frozenset[str]
    gaps: dict[str, int]


def run_columns(node: Node, run: Run) -> RunColumns:
    """Apply the Run ``node`` to a run that has events."""
    variables = _variables(run)
    given = dict(variables.own)
    transform(variables, node.instructions)
    chosen: dict[str, Variable] = {}
    confounds = []
    for pattern in [name for name in node.x if name != INTERCEPT]:
        found = variables.find(pattern)
        if _names_confounds(pattern, found, variables, run):
            confounds.append(pattern)
            found = [name for name in found if name in variables.made]
        chosen |= {name: variables.numbers(name) for name in found}
    for name in tested_names(node):  # a derivative is in the design whether or not X names it
        if name.rpartition("_")[0] in chosen and name.endswith(("_derivative", "_dispersion")):
            chosen |= {found: variables[found] for found in variables.find(name)}
    used = {name: one for name, one in given.items() if name in variables.used and name != CONDITION_COLUMN}
    return RunColumns(
        regressors={name: _regressor(name, one, chosen, variables) for name, one in chosen.items()},
        confounds=tuple(confounds),
        replaced=frozenset(variables.borrowed & (variables.made | variables.gone)),
        made=frozenset(variables.made),
        codings=variables.codings,
        of_events=frozenset(name for name, one in chosen.items() if one.of_events),
        conditions=frozenset(name for name, one in chosen.items() if one.is_condition and one.response),
        unconvolved=frozenset(name for name, one in chosen.items() if one.of_events and not one.continuous),
        absent=frozenset(variables.absent),
        gaps={name: count for name, one in used.items() if (count := int(pd.isna(one.values).sum()))},
    )


def tested_names(node: Node) -> list[str]:
    """The columns that the node's contrasts name."""
    named = [name for contrast in node.contrasts for row in contrast.rows for name in row]
    return list(dict.fromkeys([*named, *(node.dummies or ())]))


def _variables(run: Run) -> Variables:
    assert run.events
    table, timing = event_table(run)
    clock = {find_column(table, name): name for name in ("onset", "duration")}
    given = {
        name: Variable(typed(table, name, run.events), timing, True) for name in table if name not in clock
    }
    given[CONDITION_COLUMN] = Variable(
        table[CONDITION_COLUMN].to_numpy(object), timing, True, is_condition=True
    )
    variables = Variables(given, run.frame_times, lambda pattern: confound_columns(run, [pattern]))
    variables.hidden |= {
        name: Variable(row, timing, True) for name, row in zip(clock.values(), timing, strict=True)
    }
    return variables


def _names_confounds(pattern: str, found: list[str], variables: Variables, run: Run) -> bool:
    """Whether an entry of X is for the confounds table. So ``rot*`` takes no column ``rotation`` of the events."""
    if pattern.startswith(CONDITION_PREFIX) or pattern in variables.absent:
        return False
    if not found and (variables.more is None or pattern in variables.gone):
        raise NoMatchError(f"X names {pattern!r}, which Select, Delete or Rename has taken away.")
    if found and (variables.more is None or (not is_wild(pattern) and found[0] in variables.made)):
        return False
    return not found or bool(confound_columns(run, [pattern]))


def _regressor(name: str, variable: Variable, chosen: Collection[str], variables: Variables) -> Regressor:
    if response := variable.response:
        companions = {k: values for k, values in response.companions.items() if f"{name}_{k}" not in chosen}
        return replace(response, companions=companions)
    if variable.is_condition and not variable.continuous and name not in variables.absent:
        raise UsageError(
            f"{listing([name])} in X is not convolved. Add it to HRF or Convolve, or to ToDense if that is meant."
        )
    return Regressor(np.nan_to_num(variables.at_volumes(variable).values))
