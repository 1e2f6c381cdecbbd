"""A model file, read into nodes and checked as far as that can be done without data."""

import re
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from bids_fnorm.errors import UsageError, listing
from bids_fnorm.formats.files import read_json
from bids_fnorm.inputs.stats_model import fields
from bids_fnorm.inputs.stats_model.fields import INTERCEPT
from bids_fnorm.inputs.stats_model.instructions import RESPONSES, Instruction, read_instructions

Filter = dict[str, tuple[str | float, ...]]

# The one Type of each level.
_TYPES = {"Run": "glm", "Session": "meta", "Subject": "meta", "Dataset": "glm"}
_WITHIN_SUBJECT = ("subject", "session", "contrast", "task")
_OF_RUNS = ("run", "subject", "session", "task", "acquisition", "direction", "ceagent", "reconstruction")


@dataclass(frozen=True)
class NodeContrast:
    """A contrast whose ``rows`` weigh a node's columns by name. Its ``test`` is "t", with one row, or "F"."""

    name: str
    rows: tuple[dict[str, float], ...]
    test: str = "t"


@dataclass(frozen=True)
class Edge:
    """What a node takes from the node ``source``: the contrasts whose variables pass ``filter``."""

    source: str
    filter: Filter


@dataclass(frozen=True)
class Node:
    """One node. ``dummies`` names the columns of DummyContrasts, and is None where that means all.

    Unless it ``has_contrasts`` of either kind, it gets all those dummies.
    """

    level: str
    name: str
    group_by: tuple[str, ...]
    instructions: tuple[Instruction, ...]
    x: tuple[str, ...]
    formula: str | None
    contrasts: tuple[NodeContrast, ...]
    dummies: tuple[str, ...] | None
    dummy_test: str
    high_pass_s: float | None
    software: tuple[str, ...]
    has_contrasts: bool
    edges: tuple[Edge, ...] = ()

    @property
    def is_mean(self) -> bool:
        """Whether its design is a constant alone."""
        return self.x == (INTERCEPT,) and not (self.formula or self.instructions)

    def mentions(self, variable: str) -> bool:
        """Whether the node may make use of a variable."""
        texts = (self.group_by, self.x, self.formula, self.instructions, [edge.filter for edge in self.edges])
        return bool(re.search(rf"\b{re.escape(variable)}\b", repr(texts)))


@dataclass(frozen=True)
class StatsModel:
    """The model at ``path``. Its first node is the Run node, and each of the ``nodes`` follows its sources."""

    path: Path
    name: str
    input: Filter
    nodes: tuple[Node, ...]

    @property
    def states_tests(self) -> bool:
        """Whether it asks for more than the default: each regressor's mean, within and across subjects."""
        return self.nodes[0].has_contrasts or not all(
            node.is_mean
            and not node.contrasts
            and not any(edge.filter for edge in node.edges)
            and {"contrast"} <= {*node.group_by} <= {"contrast", "subject", "task"}
            for node in self.nodes[1:]
        )

    def at(self, *levels: str) -> list[Node]:
        """The nodes of these levels."""
        return [node for node in self.nodes if node.level in levels]

    def node(self, name: str) -> Node:
        """The node of this name."""
        return next(node for node in self.nodes if node.name == name)

    def place(self, node: Node) -> str:
        """Where a node is, for messages."""
        return f"{self.path}, node {node.name!r}"

    def takers(self, source: Node) -> list[Node]:
        """The nodes that an edge leads to from ``source``."""
        return [node for node in self.nodes if any(edge.source == source.name for edge in node.edges)]


def read_stats_model(path: Path) -> StatsModel:
    """Read a model file, and refuse by name any part that is not supported."""
    content = read_json(path)
    with fields.within(path):
        given = fields.fields(content, "the model", ["Nodes"], ["Name", "BIDSModelVersion", "Input", "Edges"])
        nodes = [_node(node, number) for number, node in enumerate(fields.items(given["Nodes"]), 1)]
        return StatsModel(
            path,
            str(given.get("Name") or path.name),
            fields.filters(given.get("Input", {}), "Input"),
            _joined(nodes, fields.items(given.get("Edges", []))),
        )


def _node(value: Any, number: int) -> Node:
    optional = ["Name", "Transformations", "Contrasts", "DummyContrasts"]
    given = fields.fields(value, f"node {number}", ["Level", "GroupBy", "Model"], optional)
    level = fields.one_of(given["Level"], f"In node {number}, the Level", _TYPES)
    name = fields.name(given.get("Name") or f"{level.lower()}{number}", "A node's Name")
    with fields.within(f"node {name!r}"):
        own = ["HRF", "Options"] if level == "Run" else ["Formula"]
        model = fields.fields(given["Model"], f"a {level} node's Model", ["X"], ["Type", "Software", *own])
        fields.one_of(model.get("Type", _TYPES[level]), f"At the {level} level, the Type", [_TYPES[level]])
        instructions = read_instructions(given["Transformations"]) if "Transformations" in given else ()
        if "HRF" in model:
            hrf = fields.fields(model["HRF"], "HRF", ["Variables", "Model"])
            response = fields.one_of(hrf["Model"], "The HRF model", RESPONSES)
            instructions += (
                Instruction("Convolve", fields.names(hrf["Variables"], "HRF"), {"Model": response}),
            )
        contrasts = tuple(map(_contrast, fields.items(given.get("Contrasts", []))))
        if len({one.name for one in contrasts}) < len(contrasts):
            raise UsageError("Give each contrast a name of its own.")
        dummy = fields.fields(given.get("DummyContrasts", {}), "DummyContrasts", [], ["Contrasts", "Test"])
        dummies = fields.names(dummy["Contrasts"], "DummyContrasts") if "Contrasts" in dummy else None
        software = model.get("Software", {})
        node = Node(
            level=level,
            name=name,
            group_by=_grouping(level, fields.names(given["GroupBy"], "GroupBy")),
            instructions=instructions,
            x=fields.names(model["X"], "X"),
            formula=fields.name(model["Formula"], "Formula") if "Formula" in model else None,
            contrasts=contrasts,
            dummies=() if contrasts and "DummyContrasts" not in given else dummies,
            dummy_test=_test(dummy),
            has_contrasts=bool(contrasts) or "DummyContrasts" in given,
            high_pass_s=_high_pass(model.get("Options", {})),
            software=tuple(
                fields.fields(software, "Software", [], software if isinstance(software, dict) else ())
            ),
        )
        if not (node.x or node.formula):
            raise UsageError("X is empty. Name the design's columns, or 1 for the mean.")
        return node


def _grouping(level: str, names: tuple[str, ...]) -> tuple[str, ...]:
    if level == "Run" and not ({"run", "subject"} & {*names} and {*names} <= {*_OF_RUNS}):
        remedy = "Use run and subject"
    elif _TYPES[level] == "meta" and not {"subject"} <= {*names} <= {*_WITHIN_SUBJECT}:
        remedy = "Use subject, and any of session and contrast"
    elif level == "Dataset" and {"subject", "run"} & {*names}:
        remedy = "Use contrast, session or columns of participants.tsv"
    else:
        return names
    raise UsageError(f"GroupBy {list(names)} is not supported at the {level} level. {remedy}.")


def _high_pass(options: Any) -> float | None:
    if isinstance(options, dict) and options.get("LowPassFilterCutoffHz"):
        raise UsageError(
            "LowPassFilterCutoffHz is not supported, since a filtered run's noise cannot be whitened. Remove "
            "it. A model that only denoises has nothing to map; choose the denoising with --confounds."
        )
    hertz = fields.fields(options, "Options", [], ["HighPassFilterCutoffHz"]).get("HighPassFilterCutoffHz", 0)
    if type(hertz) not in (int, float) or not 0 <= hertz <= 0.1:
        raise UsageError(f"HighPassFilterCutoffHz is {hertz!r:.80}. Give 0 to 0.1; 128 s is 0.0078 Hz.")
    return 1 / hertz if hertz else None


def _test(entry: dict[str, Any]) -> str:
    return fields.one_of(entry.get("Test", "t"), "The Test", ["t", "F", "pass"]).replace("pass", "t")


def _contrast(entry: Any) -> NodeContrast:
    given = fields.fields(entry, "Contrasts", ["Name", "ConditionList", "Weights"], ["Test"])
    name = fields.name(given["Name"], "A contrast's Name")
    with fields.within(f"the contrast {name!r}"):
        columns, listed = (
            fields.names(given["ConditionList"], "ConditionList"),
            fields.items(given["Weights"]),
        )
        nested = bool(listed) and all(isinstance(row, list) for row in listed)
        rows = [[fields.number(w, "The weight") for w in row] for row in (listed if nested else [listed])]
        if not all(any(row) and len(row) == len(columns) == len({*columns}) for row in rows):
            raise UsageError("Give one weight for each condition, not all 0, and name each condition once.")
        if len(rows) > 1 and _test(given) == "t":
            raise UsageError("A t test has one row of Weights. Give it one, or make the Test F.")
        weights = ({column: w for column, w in zip(columns, row, strict=True) if w} for row in rows)
        return NodeContrast(name, tuple(weights), _test(given))


def _joined(nodes: list[Node], edges: list[Any]) -> tuple[Node, ...]:
    """The nodes with their edges. One that no edge leads to follows the last before it that can be a source."""
    named = {node.name: node for node in nodes}
    if len(named) < len(nodes):
        raise UsageError("Give each node a Name of its own.")
    if not nodes or [node for node in nodes if node.level == "Run"] != nodes[:1]:
        raise UsageError(
            "The first node's Level must be Run, and no other's. Give each Run node its own file."
        )
    into: dict[str, list[Edge]] = {name: [] for name in named}
    for entry in edges:
        given = fields.fields(entry, "Edges", ["Source", "Destination"], ["Filter"])
        source, destination = (
            fields.name(given[end], f"An edge's {end}") for end in ("Source", "Destination")
        )
        if unknown := [name for name in (source, destination) if name not in named]:
            raise UsageError(f"Edges name the unknown node {listing(unknown)}. The nodes: {listing(named)}.")
        if named[source].level == "Dataset" or named[destination].level == "Run":
            raise UsageError("Edges from a Dataset node, or to the Run node, are not supported. Remove them.")
        into[destination].append(Edge(source, fields.filters(given.get("Filter", {}), "Filter")))
    last = nodes[0]
    for node in nodes[1:]:
        into[node.name] = into[node.name] or [Edge(last.name, {})]
        last = last if node.level == "Dataset" else node
    try:
        order = list(TopologicalSorter({n: [edge.source for edge in into[n]] for n in named}).static_order())
    except CycleError:
        raise UsageError("Edges lead in a circle. Remove one.") from None
    return tuple(replace(named[name], edges=tuple(into[name])) for name in order)
