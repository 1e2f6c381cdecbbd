"""The instructions of pybids-transforms-v1, and the options that each takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bids_fnorm.errors import UsageError
from bids_fnorm.inputs.stats_model import fields
from bids_fnorm.statistics.design import HRFS

Check = Callable[[Any, str], Any]

_COMPANIONS = ("", " + derivative", " + dispersion", " + derivative + dispersion")
RESPONSES = [f"{name}{more}" for name in HRFS for more in _COMPANIONS]
JOINING = ("And", "Or", "Product", "Sum")  # make one variable of all their inputs


def _choice(*allowed: str) -> Check:
    return partial(fields.one_of, allowed=allowed)


def _each(check: Check) -> Check:
    """An option that may have a value for each input."""
    return lambda value, where: (
        [check(v, where) for v in value] if isinstance(value, list) else check(value, where)
    )


def _replacements(value: Any, where: str) -> dict[str, str | float]:
    if not isinstance(value, dict):
        raise UsageError(f'{where} must be an object, such as {{"old": "new"}}.')
    return {fields.name(old, where): fields.level(new, where) for old, new in value.items()}


def _order(value: Any, where: str) -> int:
    if type(value) is not int or not 0 <= value <= 5:
        raise UsageError(f"{where} must be a whole number from 0 to 5.")
    return value


_FLAG, _NUMBER = _each(fields.flag), _each(fields.number)
_ATTRIBUTE = _choice("amplitude", "value", "onset", "duration")
_GROUPED: dict[str, Check] = {"Groupby": fields.names}
_OPTIONS: dict[str, dict[str, Check]] = {
    "And": {},
    "Assign": {"Target": _each(fields.name), "InputAttr": _ATTRIBUTE, "TargetAttr": _ATTRIBUTE},
    "Convolve": {"Model": _choice(*RESPONSES), "Derivative": fields.flag, "Dispersion": fields.flag},
    "Copy": {},
    "Delete": {},
    "Demean": _GROUPED,
    "DropNA": {},
    "Factor": {
        "Constraint": _choice("none", "drop_one", "mean_zero"),
        "RefLevel": _each(fields.level),
        "Sep": fields.name,
    },
    "Filter": {"Query": fields.name, "By": fields.names},
    "Lag": {
        "Shift": _NUMBER,
        "Order": _order,
        "Mode": _choice("nearest", "reflect", "constant"),
        "Constant": _NUMBER,
        "Difference": _FLAG,
        **_GROUPED,
    },
    "Not": {},
    "Or": {},
    "Orthogonalize": {"Other": fields.names, **_GROUPED},
    "Product": {},
    "Rename": {},
    "Replace": {"Replace": _replacements, "Attribute": _ATTRIBUTE},
    "Resample": {"SamplingRate": fields.level},
    "Scale": {"Demean": _FLAG, "Rescale": _FLAG, "ReplaceNa": _choice("before", "after"), **_GROUPED},
    "Select": {},
    "Split": {"By": fields.names},
    "Sum": {"Weights": lambda value, where: tuple(fields.number(v, where) for v in fields.items(value))},
    "Threshold": {"Threshold": _NUMBER, "Binarize": _FLAG, "Above": _FLAG, "Signed": _FLAG},
    "ToDense": {"SamplingRate": fields.level},
}
_REQUIRED = {
    "Assign": "Target",
    "Filter": "Query",
    "Orthogonalize": "Other",
    "Replace": "Replace",
    "Split": "By",
    **dict.fromkeys([*JOINING, "Copy", "Rename"], "Output"),
}
_NAMING: dict[str, Check] = {"Output": fields.names, "OutputPrefix": fields.name, "OutputSuffix": fields.name}


@dataclass(frozen=True)
class Instruction:
    """The transformation ``name`` of ``inputs``. An option that is a list has a value for each input."""

    name: str
    inputs: tuple[str, ...]
    options: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        def spoken(value: Any) -> str:
            if isinstance(value, list | tuple):
                return ", ".join(map(spoken, value))
            return (
                f"{value:g}"
                if isinstance(value, float)
                else str(value).lower()
                if isinstance(value, bool)
                else str(value)
            )

        options = "; ".join(f"{key} {spoken(value)}" for key, value in self.options.items())
        return f"{self.name} of {spoken(self.inputs)}" + f" ({options})" * bool(options)


def read_instructions(value: Any) -> tuple[Instruction, ...]:
    """A node's Transformations."""
    given = fields.fields(value, "Transformations", ["Instructions"], ["Transformer"])
    fields.one_of(
        given.get("Transformer", "pybids-transforms-v1"), "The Transformer", ["pybids-transforms-v1"]
    )
    return tuple(map(_instruction, fields.items(given["Instructions"])))


def _instruction(step: Any) -> Instruction:
    if not isinstance(step, dict):
        raise UsageError("Each of the Instructions must be an object, in braces.")
    name = fields.one_of(step.get("Name"), "The transformation", _OPTIONS)
    checks = _OPTIONS[name] | {"Dense": fields.flag}
    checks |= {} if name in ("Delete", "Factor", "Select", "Split") else _NAMING
    spellings = {key.lower(): key for key in checks}  # ReplaceNA and GroupBy are both in use
    step = {spellings.get(key.lower().replace("_", ""), key): value for key, value in step.items()}
    affixed = name not in JOINING and step.keys() & {"OutputPrefix", "OutputSuffix"}
    required = [key for key in [_REQUIRED.get(name)] if key and not (key == "Output" and affixed)]
    given = fields.fields(step, name, ["Name", "Input", *required], [k for k in checks if k not in required])
    options = {key: checks[key](given[key], f"{name}'s {key}") for key in given if key in checks}
    if not (inputs := fields.names(given["Input"], f"{name}'s Input")):
        raise UsageError(f"{name} has no Input. Name a variable.")
    return Instruction(name, inputs, options)
