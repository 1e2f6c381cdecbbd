"""The designs across subjects that a Stats Model's Dataset nodes state."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bids_fnorm.errors import NoMatchError, UsageError, listing
from bids_fnorm.inputs.stats_model.facts import Tables, passes, with_numbers
from bids_fnorm.inputs.stats_model.fields import CONDITION_PREFIX, within
from bids_fnorm.inputs.stats_model.later_nodes import StatedContrast, node_designs, passing, refuse_unknown
from bids_fnorm.inputs.stats_model.reading import Edge, Node, read_stats_model
from bids_fnorm.inputs.stats_model.variables import spelt
from bids_fnorm.inputs.stats_model.within_subject import keeps_sessions
from bids_fnorm.inputs.task_model import Contrast, Stated, TaskModel


@dataclass(frozen=True, eq=False)
class StatedDesign:
    """The design of the ``node`` of this name, for the maps that share the values ``grouping`` of its GroupBy.

    ``matrix`` has a row for each of the ``units``, with their index; the constant's column is "intercept".
    ``dropped`` says by subject why a map is not among them, and ``lacking`` by name why a contrast is not there.
    """

    node: str
    grouping: dict[str, str]
    units: pd.DataFrame
    dropped: dict[str, str]
    matrix: pd.DataFrame
    contrasts: tuple[StatedContrast, ...]
    lacking: dict[str, str]


def stated_designs(model: TaskModel, units: pd.DataFrame, people: pd.DataFrame) -> list[StatedDesign]:
    """The designs of every Dataset node of a task's ``model``.

    ``units`` has a row for each t map of a subject, with the columns subject, session (None if pooled) and
    contrast (its name). ``people`` is indexed by subject, and holds floats or text, with NaN for n/a.
    """
    if not (stated := model.stated) or not model.has_dataset_nodes or units.empty:
        return []
    units = units.reset_index(drop=True)
    table = _variables(stated, units, people)
    found = []
    for node in stated.file.at("Dataset"):
        with within(stated.file.place(node)):
            offered = [_offered(model, stated, node, edge, table) for edge in node.edges]
            if all(one.empty for one in offered):  # its sources have only F contrasts
                continue
            rows = {
                row for edge, one in zip(node.edges, offered, strict=True) for row in passing(edge, one).index
            }
            designs = node_designs(node, table.loc[sorted(rows)], {})
            refuse_unknown(designs)
        for design in designs:
            used = units.loc[design.matrix.index].reset_index(drop=True)
            dropped = {units.at[row, "subject"]: why for row, why in design.dropped.items()}
            matrix = design.matrix.reset_index(drop=True)
            contrasts, lacking = (design.contrasts, design.lacking) if len(used) else ((), {})
            found.append(StatedDesign(node.name, design.grouping, used, dropped, matrix, contrasts, lacking))
    return found


def designs_of_maps(path: Path, task: str, units: pd.DataFrame, people: pd.DataFrame) -> list[StatedDesign]:
    """As ``stated_designs``, for contrast maps that another tool made; their contrasts are file labels.

    They stand for the results of all nodes before the Dataset's, and are matched to the model's contrasts
    by their letters and digits.
    """
    file = read_stats_model(path)
    if "task" in file.input and not passes("task", task, file.input["task"]):
        return []
    for name in {"subject", "session"} & file.input.keys():
        units = units[[passes(name, cell, file.input[name]) for cell in units[name]]]
    edges = [edge for node in file.at("Dataset") for edge in node.edges]
    filtered = [spelt(name) for edge in edges for name in edge.filter.get("contrast", ())]
    known = {
        _bare(spelling): name.removeprefix(CONDITION_PREFIX)
        for name in (*(name for node in file.at("Dataset") for name in node.x), *filtered)
        for spelling in (name, name.removeprefix(CONDITION_PREFIX))
    }
    names = {label: known.get(_bare(label), label) for label in units["contrast"]}
    if len({*names.values()}) < len(names):
        raise UsageError(
            f"{path}: two of the contrasts {listing(names)} have one name in it. Rename their maps."
        )
    if unknown := [name for name in filtered if name.removeprefix(CONDITION_PREFIX) not in names.values()]:
        if "task" not in file.input and len(unknown) == len(filtered):
            return []
        raise NoMatchError(
            f"{path} names {listing(unknown)}, but the maps of {task} are of: {listing(names)}."
        )
    sources = tuple(edge.source for edge in edges)
    contrasts = tuple(Contrast(name, label, (), "t", True, sources) for label, name in names.items())
    model = TaskModel(contrasts, (), stated=Stated(file, {}, (), (), (), Tables((), None)))
    found = stated_designs(model, units.assign(contrast=units["contrast"].map(names)), people)
    labels = {name: label for label, name in names.items()}
    return [
        replace(
            one,
            units=one.units.assign(contrast=one.units["contrast"].map(labels)),
            grouping={
                key: labels[value] if key == "contrast" else value for key, value in one.grouping.items()
            },
        )
        for one in found
    ]


def _bare(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _variables(stated: Stated, units: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    """A row for each unit. A session's own variable takes the place of its subject's."""
    own = units[["subject", "session", "contrast"]]
    places = [
        (s, None if pd.isna(ses) else ses) for s, ses in zip(own["subject"], own["session"], strict=True)
    ]
    cells = {place: stated.tables.of_session(*place) for place in set(places)}
    sessions = with_numbers([cells[place] for place in places])
    table = people.reindex(own["subject"]).set_axis(own.index)
    for name in sessions:
        table[name] = (
            sessions[name].where(sessions[name].notna(), table[name]) if name in table else sessions[name]
        )
    return pd.concat([own, table.drop(columns=own.columns, errors="ignore")], axis=1)


def _offered(model: TaskModel, stated: Stated, node: Node, edge: Edge, table: pd.DataFrame) -> pd.DataFrame:
    """The rows that are results of the edge's source: pooled, or by session for those who have sessions."""
    table = table[table["contrast"].isin([one.name for one in model.contrasts if edge.source in one.nodes])]
    apart = table["session"].notna()
    if not keeps_sessions(stated.file.node(edge.source), node):
        return table[~apart]
    return table[apart | ~table["subject"].isin(table["subject"][apart])]
