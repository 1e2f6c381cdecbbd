"""The transformations that compute with values. pybids does the sums, on bare numbers without n/a."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, UsageError
from bids_fnorm.inputs.stats_model.instructions import JOINING
from bids_fnorm.inputs.stats_model.variables import Variable, Variables

ARITHMETIC = (*JOINING, "Demean", "Lag", "Not", "Orthogonalize", "Scale", "Threshold")
_CENTRING = ("Demean", "Orthogonalize", "Scale")


def compute(
    name: str, inputs: Sequence[Variable], options: Mapping[str, Any], variables: Variables
) -> Variable:
    """The transformation ``name`` of numeric ``inputs``. What is n/a stays so, and is in no mean."""
    others = [
        variables.numbers(n) for pattern in options.get("Other", ()) for n in variables.require(pattern)
    ]
    operands = _aligned([*inputs, *others], variables)
    first, table = operands[0], np.array([one.values for one in operands], float)
    if name == "Lag" and first.continuous:
        raise UsageError(
            "Lag counts events or volumes, so it must come before Convolve, ToDense and Resample."
        )
    if len(options.get("Weights", inputs)) != len(inputs):
        raise UsageError(f"Give one weight for each of its {len(inputs)} inputs.")
    gaps = np.isnan(table)
    removed = np.array([np.zeros(table.shape[1], bool) if o.removed is None else o.removed for o in operands])
    gone = np.asarray(removed.all(axis=0) if name in ("Sum", "Or") else removed.any(axis=0))
    if "ReplaceNa" in options:
        rows = ~gone
    elif name in ("Sum", "Or"):  # what a Filter removed adds nothing, but an n/a is unknown
        settled = (np.nan_to_num(table) != 0).any(axis=0) & (name == "Or")
        rows, table = (settled | ~(gaps & ~removed).any(axis=0)) & ~gone, np.nan_to_num(table)
    else:
        rows = ~gaps.any(axis=0)

    result = np.full(table.shape[1], np.nan)
    for group in _groups(rows, [variables.one(by) for by in options.get("Groupby", ())]):
        result[group] = _by_pybids(name, table[:, group], options)
    changed = first.holding(result)
    of_events, continuous = any(one.of_events for one in operands), any(one.continuous for one in operands)
    return replace(
        changed,
        of_events=of_events,
        continuous=continuous,
        removed=gone,
    )


def _aligned(operands: list[Variable], variables: Variables) -> list[Variable]:
    if any(one.response and one.response.companions for one in operands):
        raise UsageError("It would part a response from its derivatives. Put Convolve after it.")
    if any(one.timing is None or one.continuous for one in operands):
        return [variables.at_volumes(one) for one in operands]
    if not all(np.array_equal(one.timing, operands[0].timing) for one in operands):  # type: ignore[arg-type]
        raise UsageError("Its inputs differ in their onsets or durations. Set Dense to true.")
    return operands


def _groups(rows: np.ndarray, by: Sequence[Variable]) -> list[np.ndarray]:
    groups = [rows]
    for variable in by:
        if len(variable.values) != len(rows):
            raise UsageError("Its Groupby mixes events with volumes. Use one kind.")
        groups = [
            both
            for group in groups
            for level in variable.levels().values()
            if (both := group & (level == 1)).any()
        ]
    return [group for group in groups if group.any()]


def _by_pybids(name: str, table: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    """The result (N,) for the operands ``table`` (I, N), which get names of ours."""
    from bids.modeling import transformations  # slow to import
    from bids.variables import BIDSVariableCollection, SimpleVariable

    if name == "Scale":
        filled = np.nan_to_num(table[0]) if options.get("ReplaceNa") == "before" else table[0]
        # pybids would stop, where only this run has nothing to show.
        if len(set(filled[~np.isnan(filled)])) < 2:
            if options.get("Rescale", True) and not options.get("Demean", True):
                raise DataError("A constant cannot be rescaled. Set Demean to true, or Rescale to false.")
            return np.nan_to_num(filled) * (not options.get("Demean", True))
    names = [f"x{number}" for number in range(len(table))]
    collection = BIDSVariableCollection(
        [
            SimpleVariable(n, pd.DataFrame({"amplitude": row}), "scans")
            for n, row in zip(names, table, strict=True)
        ]
    )
    passed = {key: value for key, value in options.items() if key not in ("Groupby", "Other")}
    arguments = {re.sub("(?<=.)([A-Z])", r"_\1", key).lower(): value for key, value in passed.items()}
    if name == "Orthogonalize":
        names, arguments["other"] = names[:1], names[1:]
    getattr(transformations, name)(collection, names, output="result", **arguments)
    result = np.array(collection["result"].values, float).ravel()
    # What rounding leaves of a constant would pass for a regressor.
    tiny = name in _CENTRING and np.nanmax(np.abs(result)) < 1e-12 * np.nanmax(np.abs(table[0]))
    return result * (not tiny)
