"""A node's instructions, carried out on its variables.

pybids does the arithmetic. The rest is done here, because its Filter and Split evaluate text, and its
Convolve resamples, loses events before the first volume and knows nothing of slice timing.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, UsageError, listing
from bids_fnorm.inputs.stats_model.arithmetic import ARITHMETIC, compute
from bids_fnorm.inputs.stats_model.fields import within
from bids_fnorm.inputs.stats_model.instructions import JOINING, Instruction
from bids_fnorm.inputs.stats_model.queries import answer, is_query
from bids_fnorm.inputs.stats_model.variables import Variable, Variables, is_wild, same, spelt
from bids_fnorm.statistics.design import convolved, volume_timing

Options = Mapping[str, Any]

_NOT_ITS_OWN = ("Output", "OutputPrefix", "OutputSuffix", "Dense")
_TIMING = ("onset", "duration")


def transform(variables: Variables, instructions: Iterable[Instruction]) -> None:
    """Change ``variables`` by each of the ``instructions`` in turn."""
    for step in instructions:
        with within(f"{step.name} of {listing(step.inputs, 6)}"):
            _carry_out(step, variables)


def _carry_out(step: Instruction, variables: Variables) -> None:
    for text in step.inputs if step.name in ("And", "Or", "Not") else ():
        if is_query(text) and text not in variables.own:
            variables.hidden[text] = answer(text, variables)
    names = [name for pattern in step.inputs for name in variables.require(pattern)]
    if step.name in ("Delete", "Select"):
        for name in names if step.name == "Delete" else {*variables.own, *variables.hidden} - {*names}:
            variables.remove(name)
        variables.more = variables.more if step.name == "Delete" else None
        return
    if step.options.get("Dense"):
        operands = [replace(variables.numbers(name), continuous=True) for name in names]
    else:
        numeric = step.name in (*ARITHMETIC, "Convolve")
        operands = [variables.numbers(name) if numeric else variables[name] for name in names]
    own = {key: value for key, value in step.options.items() if key not in _NOT_ITS_OWN}
    if step.name in JOINING:
        if not names or len(step.options["Output"]) != 1:
            raise UsageError("It needs inputs that exist, and one Output.")
        variables.put(_named(step, step.options["Output"][0]), compute(step.name, operands, own, variables))
        return

    listed = [value for key, value in step.options.items() if key == "Output" or isinstance(value, list)]
    if listed and (any(map(is_wild, step.inputs)) or any(len(value) != len(names) for value in listed)):
        raise UsageError(
            "Output, and any option that is a list, needs one value for each Input, named in full."
        )
    results = {}
    for number, (name, variable) in enumerate(zip(names, operands, strict=True)):
        options = {key: value[number] if isinstance(value, list) else value for key, value in own.items()}
        if step.name in _INTO_LEVELS:
            _INTO_LEVELS[step.name](name, variable, options, variables)
            continue
        output = step.options["Output"][number] if "Output" in step.options else options.get("Target", name)
        if step.name in ARITHMETIC:
            results[_named(step, output)] = compute(step.name, [variable], options, variables)
        else:
            results[_named(step, output)] = _ONE_FOR_ONE[step.name](variable, options, variables)
    for name in names if step.name == "Rename" else ():
        variables.remove(name)
    for name, variable in results.items():
        variables.put(name, variable)


def _named(step: Instruction, name: str) -> str:
    return step.options.get("OutputPrefix", "") + name + step.options.get("OutputSuffix", "")


def _convolve(variable: Variable, options: Options, variables: Variables) -> Variable:
    if variables.times is None:
        raise UsageError("Only the Run node can convolve.")
    shape, *more = options.get("Model", "spm").split(" + ")
    kinds = [kind for kind in ("derivative", "dispersion") if kind in more or options.get(kind.title())]
    hrf = " + ".join([shape, *kinds])
    if variable.response:
        if variable.response.hrf != hrf:
            raise UsageError(
                f"It is already convolved, with {variable.response.hrf}. Give one HRF model for it."
            )
        return variable
    if variable.timing is None:
        response = convolved(
            variables.times, volume_timing(variables.times), np.nan_to_num(variable.values), hrf
        )
        response = replace(response, durations=None)
    else:
        response = convolved(variables.times, variable.timing, np.nan_to_num(variable.values), hrf)
    return replace(
        variable, values=response.values, timing=None, removed=None, continuous=True, response=response
    )


def _without(variable: Variable, rows: np.ndarray) -> Variable:
    """The variable less some ``rows`` (N,), which stay in place so that all variables keep in step."""
    if len(rows) != len(variable.values) or variable.response:
        raise UsageError("It mixes events with volumes. Use one kind, and put Convolve after it.")
    values = variable.values.copy()
    values[rows] = None if variable.is_text else np.nan
    return replace(
        variable.holding(values), removed=rows if variable.removed is None else rows | variable.removed
    )


def _filter(variable: Variable, options: Options, variables: Variables) -> Variable:
    truth = answer(options["Query"], variables)
    if (truth.timing is None) != (variable.timing is None):
        raise UsageError("Its Query mixes events with volumes. Use one kind, and put Convolve after it.")
    return _without(variable, truth.values != 1)


def _attribute(variable: Variable, attribute: str) -> np.ndarray:
    if attribute not in _TIMING:
        return variable.values
    if variable.timing is None:
        raise UsageError(f"Only events have an {attribute}, and only before Convolve.")
    return variable.timing[_TIMING.index(attribute)]


def _with_attribute(variable: Variable, attribute: str, values: np.ndarray) -> Variable:
    if len(values) != len(_attribute(variable, attribute)) or variable.response:
        raise UsageError("It mixes events with volumes. Use one kind, and put Convolve after it.")
    if attribute not in _TIMING:
        return variable.holding(values)
    if values.dtype == object or (attribute == "duration" and (values < 0).any()):
        raise DataError(f"Each {attribute} must be a number of seconds, and no duration negative.")
    timing = np.array(variable.timing)
    timing[_TIMING.index(attribute)] = np.nan_to_num(values)
    return _without(replace(variable, timing=timing), np.isnan(values))


def _assign(variable: Variable, options: Options, variables: Variables) -> Variable:
    target, values = variables.one(options["Target"]), _attribute(variable, options.get("InputAttr", "value"))
    assigned = _with_attribute(target, options.get("TargetAttr", "value"), values)
    return assigned if target.removed is None else _without(assigned, target.removed)


def _replace(variable: Variable, options: Options, variables: Variables) -> Variable:
    attribute = options.get("Attribute", "value")

    def new(cell: Any) -> Any:
        found = (
            value for old, value in options["Replace"].items() if same("n/a" if pd.isna(cell) else cell, old)
        )
        return next(found, None if pd.isna(cell) else cell)

    cells = [new(cell) for cell in _attribute(variable, attribute)]
    if any(isinstance(cell, str) for cell in cells):
        values = np.array([None if cell is None else spelt(cell) for cell in cells], object)
    else:
        values = np.array(cells, float)
    replaced = _with_attribute(variable, attribute, values)
    return replaced if variable.removed is None else _without(replaced, variable.removed)


def _factor(name: str, variable: Variable, options: Options, variables: Variables) -> None:
    prefix, levels = name + options.get("Sep", "."), variable.levels()
    constraint, count = options.get("Constraint", "none"), len(levels)
    if constraint != "none" and count == 1 and "RefLevel" not in options:
        variables.codings[name] = f"{listing(levels)} alone"
    if "RefLevel" in options or (constraint != "none" and count > 1):
        reference = spelt(options.get("RefLevel", next(iter(levels), "")))
        if reference not in levels:
            raise DataError(f"The RefLevel {reference!r} is not among its levels, {listing(levels)}.")
        if constraint == "mean_zero" or "RefLevel" not in options:
            variables.codings[name] = listing(levels, len(levels)) if constraint == "mean_zero" else reference
        at_reference = levels.pop(reference)
        if constraint == "mean_zero":
            levels = {level: values - at_reference / (count - 1) for level, values in levels.items()}
            variable = variable.holding(variable.values)
        for earlier in {prefix + reference} & variables.own.keys():
            variables.remove(earlier)
    if options or prefix not in variables.factors:
        variables.put_levels(prefix, variable, {k: replace(variable, values=v) for k, v in levels.items()})
    variables.hidden[name] = variables.own.pop(name, variable)


def _split(name: str, variable: Variable, options: Options, variables: Variables) -> None:
    by = {column: variables.one(column) for column in options["By"]}
    factors = [[(f"{column}[{k}]", v == 1) for k, v in one.levels().items()] for column, one in by.items()]
    if any(len(one.values) != len(variable.values) for one in by.values()):
        raise UsageError("Its By mixes events with volumes. Use one kind, and put Convolve after it.")
    parts = {}
    for cell in product(*factors):
        labels, members = zip(*cell, strict=True)
        part = _without(variable, ~np.all(members, axis=0))
        # A row of a design cannot be left out of one column.
        if variable.timing is None and not variable.is_text:
            known = ~np.any([pd.isna(one.values) for one in (variable, *by.values())], axis=0)
            part = variable.holding(np.where(known, np.nan_to_num(part.values), np.nan))
        parts[".".join(labels)] = part
    variables.put_levels(f"{name}.", variable.holding(variable.values), parts)


_ONE_FOR_ONE: dict[str, Callable[[Variable, Options, Variables], Variable]] = {
    "Assign": _assign,
    "Convolve": _convolve,
    "Copy": lambda variable, *_: variable,
    "DropNA": lambda variable, *_: (
        variable if variable.response else _without(variable, pd.isna(variable.values))
    ),
    "Filter": _filter,
    "Rename": lambda variable, *_: variable,
    "Replace": _replace,
    "Resample": lambda variable, *_: replace(variable, continuous=True),
    "ToDense": lambda variable, *_: replace(variable, continuous=True),
}
_INTO_LEVELS = {"Factor": _factor, "Split": _split}
