"""Session and Subject nodes: how each of a subject's maps is made from the contrasts of their runs."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass

import pandas as pd

from bids_fnorm.errors import DataError, NoMatchError, UsageError, listing
from bids_fnorm.inputs.stats_model.facts import ENTITIES, Facts, Tables, entities, with_numbers
from bids_fnorm.inputs.stats_model.fields import CONDITION_PREFIX, INTERCEPT, within
from bids_fnorm.inputs.stats_model.later_nodes import node_designs, passing, refuse_unknown
from bids_fnorm.inputs.stats_model.reading import Edge, Node, NodeContrast, StatsModel
from bids_fnorm.inputs.stats_model.variables import spelt
from bids_fnorm.inputs.study import Run
from bids_fnorm.statistics.estimates import Estimate, Mean, mean_of, means, regression, solved


@dataclass(frozen=True, eq=False)
class Output:
    """One result of a node, with the ``facts`` that all its runs share; its name is their contrast."""

    facts: Facts
    estimate: Estimate
    test: str


@dataclass(frozen=True)
class SubjectMap:
    """One subject's contrast, and the ``nodes`` that give it."""

    estimate: Estimate
    test: str
    nodes: tuple[str, ...]


def subject_maps(
    model: StatsModel,
    first: Sequence[NodeContrast],
    tables: Tables,
    runs: Sequence[Run],
    codings: dict[str, dict[str, str]],
    notes: list[str] | None = None,
) -> dict[str, dict[str, SubjectMap]]:
    """By subject and name, the maps over ``runs``, from the Run node's contrasts ``first``.

    They are the results of each node that leads nowhere or to a Dataset node, averaged over any sessions; and
    under any name that is still free, the Run node's.

    With ``notes``, ``runs`` are the whole study's: what no subject has is refused, and what some lack is noted.
    Without, a node that needs what these runs lack has no results. ``codings`` holds by node the
    reference levels of factors, which the whole study sets.
    """
    root, later = model.nodes[0], model.at("Session", "Subject")
    known = {*ENTITIES, "contrast"}
    plain = all(node.is_mean and all(edge.filter.keys() <= known for edge in node.edges) for node in later)
    cells = with_numbers([{} if plain else tables.of_run(run) for run in runs]).to_dict("index")
    outputs = {
        root.name: [
            Output(cells[n] | entities(run) | {"contrast": one.name}, Mean((run.name,), one.rows), one.test)
            for n, run in enumerate(runs)
            for one in first
        ]
    }
    for node in model.nodes[1:]:
        with within(model.place(node)):
            for edge in () if notes is None else node.edges:
                _check_edge(edge, outputs[edge.source])
            if node.level != "Dataset":
                outputs[node.name] = []
                with suppress(DataError, NoMatchError) if notes is None else nullcontext():
                    outputs[node.name] = list(
                        _results(node, outputs, codings.setdefault(node.name, {}), notes)
                    )

    maps: dict[str, dict[str, SubjectMap]] = {}
    for node in [*later, root]:
        final = _is_final(model, node)
        for (subject, name), parts in _by_map(outputs[node.name] if final or node is root else []).items():
            own = maps.setdefault(subject, {})
            new = SubjectMap(mean_of([part.estimate for part in parts]), parts[0].test, (node.name,) * final)
            if name in own and final:
                if own[name].estimate != new.estimate:
                    raise UsageError(
                        f"{model.path}: the nodes {listing([*own[name].nodes, node.name])} give different maps named "
                        f"{name!r}. Give one of them a contrast with a Name of its own."
                    )
                own[name] = SubjectMap(new.estimate, new.test, own[name].nodes + new.nodes)
            own.setdefault(name, new)
    return maps


def _is_final(model: StatsModel, node: Node) -> bool:
    """Whether a node's results are a subject's maps."""
    takers = model.takers(node)
    return not takers or any(taker.level == "Dataset" for taker in takers)


def keeps_sessions(source: Node, taker: Node | None) -> bool:
    """Whether the results of ``source`` stay apart by session, for the Dataset node ``taker`` if there is one."""
    if source.level != "Run":
        return "session" in source.group_by
    return bool(
        taker and (taker.mentions("session") or {"session", "run"} & {*source.group_by} == {"session"})
    )


def _by_map(outputs: list[Output]) -> dict[tuple[str, str], list[Output]]:
    found: dict[tuple[str, str], list[Output]] = {}
    for output in outputs:
        found.setdefault((output.facts["subject"], output.facts["contrast"]), []).append(output)
    return found


def _check_edge(edge: Edge, outputs: list[Output]) -> None:
    names = dict.fromkeys(output.facts["contrast"] for output in outputs if output.test == "t")
    asked = map(spelt, edge.filter.get("contrast", ()))
    unknown = [name for name in asked if not {name, name.removeprefix(CONDITION_PREFIX)} & names.keys()]
    if unknown:
        raise NoMatchError(
            f"Its Filter names {listing(unknown)}, but the t contrasts of {edge.source!r} are: {listing(names)}."
        )


def _results(
    node: Node, outputs: dict[str, list[Output]], codings: dict[str, str], notes: list[str] | None
) -> Iterator[Output]:
    inputs: list[Output] = []
    check = notes is not None
    for edge in node.edges:
        offered = [output for output in outputs[edge.source] if output.test == "t"]  # an F goes no further
        table = pd.DataFrame([output.facts for output in offered])
        if offered and (check or edge.filter.keys() <= {*table}):
            inputs = list(dict.fromkeys([*inputs, *(offered[row] for row in passing(edge, table).index)]))
    if not inputs and not (check and any(edge.filter for edge in node.edges)):
        return
    table = pd.DataFrame([output.facts for output in inputs])
    designs = node_designs(node, table, codings) if inputs else []
    if notes is not None:
        refuse_unknown(designs)
        lost = {
            f"{run} ({why})": None
            for design in designs
            for row, why in design.dropped.items()
            for mean in means(inputs[row].estimate)
            for run in mean.runs
        }
        notes += [f"The node {node.name!r} of --model leaves out {listing(lost, 12)}."] * bool(lost)
    estimable: dict[str, bool] = {}
    for design in [design for design in designs if len(design.matrix)]:
        used, matrix = [inputs[row] for row in design.matrix.index], design.matrix.to_numpy()
        shared = {key: _shared([one.facts.get(key) for one in used]) for key in table.columns}
        for contrast in design.contrasts:
            solvable = solved(matrix, contrast.weights) is not None
            estimable[contrast.name] = estimable.get(contrast.name, False) or solvable
            if solvable:
                estimate = regression([one.estimate for one in used], matrix, contrast.weights)
                name = _name(shared["contrast"], contrast.name)
                yield Output(shared | {"contrast": name}, estimate, contrast.test)
    if check and (never := [name for name, solvable in estimable.items() if not solvable]):
        first = designs[0].matrix
        raise DataError(
            f"No subject's runs can estimate {listing(map(repr, never))}. The first has the design "
            f"{first.to_dict('list')!s:.300}. Add the runs that it lacks, or change the node."
        )


def _shared(cells: list[object]) -> object:
    return cells[0] if all(cell == cells[0] for cell in cells) else None


def _name(incoming: object, own: str) -> str:
    """As in pybids: the mean of one contrast keeps its name, and any other contrast of it adds its own."""
    if incoming is None:
        return own.removeprefix(CONDITION_PREFIX)
    return str(incoming) if own == INTERCEPT else f"{incoming}_{own}"
