"""The designs of a node after the first. Its inputs are maps, each a row of a table of variables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.errors import DataError, NoMatchError, UsageError, listing
from bids_fnorm.formats.user_tables import find_column
from bids_fnorm.inputs.stats_model.facts import passes
from bids_fnorm.inputs.stats_model.fields import CONDITION_PREFIX, INTERCEPT
from bids_fnorm.inputs.stats_model.formulas import column_key, formula_columns
from bids_fnorm.inputs.stats_model.reading import Edge, Node, NodeContrast
from bids_fnorm.inputs.stats_model.transformations import transform
from bids_fnorm.inputs.stats_model.variables import (
    Variable,
    Variables,
    is_wild,
    matching,
    other_coding,
    spelt,
)

_MAY_BE_ABSENT = ("session", "task")  # from GroupBy, where a dataset has only one


@dataclass(frozen=True, eq=False)
class StatedContrast:
    """``weights`` (Q, P) over a design's columns. ``test`` is "t", with one row, or "F"."""

    name: str
    weights: np.ndarray
    test: str


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """The design of the inputs that share a ``grouping``. ``matrix`` has the table's index of those it uses.

    ``dropped`` says by that index why others are not used. These inputs lack the levels that are ``absent``,
    and so the columns of any contrast that is ``lacking``. ``codings`` are those of its ``Variables``.
    """

    grouping: dict[str, str]
    matrix: pd.DataFrame
    contrasts: tuple[StatedContrast, ...]
    dropped: dict[Any, str]
    absent: frozenset[str]
    lacking: dict[str, str]
    codings: dict[str, str]


def passing(edge: Edge, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of ``table`` that pass the edge's Filter."""
    for name, allowed in edge.filter.items():
        if name == "contrast":
            allowed = (*allowed, *(spelt(value).removeprefix(CONDITION_PREFIX) for value in allowed))
        cells = table[_column(table, name, "Filter")]
        table = table[np.array([passes(name, cell, allowed) for cell in cells], bool)]
    return table


def node_designs(node: Node, table: pd.DataFrame, codings: dict[str, str]) -> list[NodeDesign]:
    """A design for each group of the rows of ``table``, which has the column contrast among its variables.

    A column must mean the same in all groups. So one whose factors have other reference levels than
    ``codings`` loses its rows; if that is empty, it is filled in from the whole table.
    """
    by = [n for n in node.group_by if n not in _MAY_BE_ABSENT or (n in table and table[n].notna().any())]
    keys = table[[_column(table, name, "GroupBy") for name in by]].to_numpy(object)
    groups: dict[tuple[str, ...], list[int]] = {}
    ungrouped = {}
    for position, cells in enumerate(keys):
        gaps = [name for name, cell in zip(by, cells, strict=True) if pd.isna(cell)]
        if gaps and not (gaps == ["session"] and node.level != "Dataset"):
            ungrouped[table.index[position]] = f"their {listing(gaps)} is n/a"
        else:
            groups.setdefault(tuple("" if pd.isna(c) else spelt(c) for c in cells), []).append(position)
    designs = [
        _design(node, dict(zip(by, key, strict=True)), table.iloc[rows], ungrouped)
        for key, rows in groups.items()
    ]
    if not codings and any(design.codings for design in designs):
        codings |= _design(node, {}, table.drop(list(ungrouped)), {}).codings
    for number, design in enumerate(designs):
        if design.codings != codings and len(design.matrix):
            lost = dict.fromkeys(design.matrix.index, other_coding(design.codings, codings))
            designs[number] = replace(design, matrix=design.matrix[:0], dropped=design.dropped | lost)
    return designs


def refuse_unknown(designs: list[NodeDesign]) -> None:
    """Refuse a node that names what none of its ``designs`` has, as a typing error does."""
    usable = [design for design in designs if len(design.matrix)]
    if not usable:
        reasons = dict.fromkeys(why for design in designs for why in design.dropped.values())
        raise DataError(
            f"No map is left for it: {listing(reasons, 3) if reasons else 'none passes its Filter and GroupBy'}."
        )
    if absent := sorted(frozenset.intersection(*(design.absent for design in usable))):
        raise NoMatchError(f"It names the levels {listing(absent)}, which none of its inputs has.")
    for name, why in usable[0].lacking.items():
        if all(name in design.lacking for design in usable):
            raise NoMatchError(why)


def _column(table: pd.DataFrame, name: str, where: str) -> str:
    if column := find_column(table, name):
        return column
    raise NoMatchError(
        f"Its {where} names {name!r}, which is no variable. There are: {listing(table.columns)}."
    )


def _design(
    node: Node, grouping: dict[str, str], table: pd.DataFrame, ungrouped: dict[Any, str]
) -> NodeDesign:
    dropped = dict(ungrouped)
    while True:  # means are those of the rows that stay, so the design is made again without the others
        variables = _variables(table)
        matrix = _matrix(node, variables, len(table)).set_axis(table.index)
        gaps = matrix.isna().any(axis=1)
        for row in table.index[gaps]:
            unknown = [name for name in table if name in variables.used and pd.isna(table.at[row, name])]
            dropped[row] = f"their {listing(unknown)} is n/a" if unknown else "a Filter leaves them out"
        if gaps.all() or not gaps.any():
            break
        table = table[~gaps]
    contrasts, lacking = [], {}
    keys = [column_key(name) for name in matrix.columns]
    for contrast in _contrasts(node, list(matrix.columns)):
        rows = [{column_key(name): weight for name, weight in row.items()} for row in contrast.rows]
        if missing := sorted({name for row in rows for name in row} - {*keys}):
            lacking[contrast.name] = (
                f"The contrast {contrast.name!r} names {listing(missing)}, which the design lacks. "
                f"Its columns: {listing(matrix.columns)}."
            )
        else:
            weights = np.array([[row.get(key, 0.0) for key in keys] for row in rows])
            contrasts.append(StatedContrast(contrast.name, weights, contrast.test))
    return NodeDesign(
        grouping,
        matrix[~gaps],
        tuple(contrasts),
        dropped,
        frozenset(variables.absent),
        lacking,
        variables.codings,
    )


def _variables(table: pd.DataFrame) -> Variables:
    """The table's columns; and each incoming contrast, which is 1 in its own rows."""
    given = {}
    for name, cells in table.items():
        present = cells.dropna()
        if len(present) and not any(isinstance(cell, str) for cell in present):
            given[str(name)] = Variable(cells.to_numpy(float, na_value=np.nan))
        else:
            given[str(name)] = Variable(np.array([None if pd.isna(c) else spelt(c) for c in cells], object))
    variables = Variables(given)
    levels = {name: Variable(values) for name, values in given["contrast"].levels().items()}
    variables.hidden |= levels
    variables.put_levels(CONDITION_PREFIX, given["contrast"], levels)
    return variables


def _matrix(node: Node, variables: Variables, count: int) -> pd.DataFrame:
    transform(variables, node.instructions)
    if node.formula:
        matrix = formula_columns(node.formula, variables)
    else:
        columns = {}
        for pattern in node.x:
            if pattern == INTERCEPT:
                columns[INTERCEPT] = np.ones(count)
            else:
                columns |= {name: variables.numbers(name).values for name in variables.require(pattern)}
        matrix = pd.DataFrame(columns, range(count))
    if matrix.shape[1] == 0:
        raise UsageError("Its design has no column. Name some in X or the Formula.")
    return matrix


def _contrasts(node: Node, columns: list[str]) -> Iterator[NodeContrast]:
    yield from node.contrasts
    patterns = columns if node.dummies is None else node.dummies
    names = [name for p in patterns for name in (matching(columns, p) if is_wild(p) else [p])]
    for name in dict.fromkeys(names):
        if name not in {contrast.name for contrast in node.contrasts}:
            yield NodeContrast(name, ({name: 1.0},), node.dummy_test)
