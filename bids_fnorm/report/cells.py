"""A table's values as text, with one number of decimals down each column."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.report.blocks import Table

MOST_ROWS = 2000
_MISSING = "n/a"

Cell = tuple[str, float | None]  # its text, and the number that it sorts by if it is one


@dataclass(frozen=True)
class Column:
    """A column, ready to print."""

    name: str
    is_numeric: bool
    cells: list[Cell]


def columns_of(table: Table) -> list[Column]:
    """The columns of the rows that a page shows."""
    columns = []
    for name, values in table.frame.head(MOST_ROWS).items():
        stated = [value for value in values.dropna() if value != ""]
        is_numeric = bool(stated) and all(
            isinstance(one, Real) and not isinstance(one, bool) for one in stated
        )
        decimals = table.decimals.get(str(name), _decimals(stated) if is_numeric else None)
        cells = [_cell(value, decimals, name in table.p_values) for value in values]
        columns.append(Column(str(name), is_numeric, cells))
    return columns


def p_text(p: float) -> str:
    """A probability to three decimals; none is shown as 0."""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _decimals(values: list[float]) -> int:
    """Enough for three digits of a large value of the column; one outlier does not set them."""
    sizes = np.abs(np.array(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not (sizes % 1).any():
        return 0
    magnitude = math.floor(math.log10(np.quantile(sizes, 0.75, method="lower")))
    return min(max(2 - magnitude, 0), 3) if magnitude >= -2 else min(1 - magnitude, 6)


def _cell(value: Any, decimals: int | None, is_p: bool) -> Cell:
    if value is None or pd.isna(value):
        return _MISSING, None
    if isinstance(value, bool | np.bool_):
        return ("yes" if value else "no"), None
    if not isinstance(value, Real) or not math.isfinite(value):
        return str(value), None
    number = float(value)
    if is_p:
        return p_text(number), number
    if decimals is None and (isinstance(value, Integral) or abs(number) >= 1000):
        decimals = 0
    return (f"{number:z.3g}" if decimals is None else f"{number:z.{decimals}f}"), number
