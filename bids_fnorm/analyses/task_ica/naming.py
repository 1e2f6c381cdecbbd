"""Names for a task's components: the template's, so that a network has one name in rest and in every task."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.anatomy.known_networks import NETWORK_NAMES, parts_of, with_sides
from bids_fnorm.correlation import correlations
from bids_fnorm.decomposition.selection import ARTEFACT
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import read_template

_SAME_NETWORK_R = 0.5
_SAME_SIDE = 0.25  # in the share on the left: a map of both sides is not the template's left one


def template_names(cohort: Cohort, table: pd.DataFrame, maps: np.ndarray) -> pd.DataFrame:
    """The name and template_component of each row of ``table``, which describes ``maps`` (C, V)."""
    own, folder = with_sides(table["name"].tolist(), table["left"].tolist()), cohort.out / names.TEMPLATE
    if not names.template_file(folder, "description").exists():
        return pd.DataFrame({"name": own, "template_component": np.nan})
    template = read_template(folder).on(cohort.grid)
    likeness = correlations(maps, template.networks[cohort.mask].T)
    return inherited(table.assign(name=own), template.table, likeness)


def inherited(table: pd.DataFrame, template: pd.DataFrame, likeness: np.ndarray) -> pd.DataFrame:
    """Match the components of ``table`` one to one with the ``template``'s, by their maps' ``likeness`` (C, T).

    One without a match keeps its own name, numbered so that it is not mistaken for one of the template's.
    """
    from scipy.optimize import linear_sum_assignment

    possible = (
        (likeness >= _SAME_NETWORK_R)
        & (np.abs(np.subtract.outer(table["left"].to_numpy(), template["left"].to_numpy())) < _SAME_SIDE)
        & np.outer(table["name"] != ARTEFACT, template["name"] != ARTEFACT)
    )
    pairs = zip(*linear_sum_assignment(np.where(possible, likeness, 0), maximize=True), strict=True)
    matches = {row: column for row, column in pairs if possible[row, column]}
    given = {row: template["name"][column] for row, column in matches.items()}
    for row, name in enumerate(table["name"]):
        if row not in given:
            given[row] = _unused(name, [*template["name"], *given.values()])
    numbers = [template["component"][matches[row]] if row in matches else None for row in range(len(table))]
    return pd.DataFrame(
        {"name": pd.Series(given).sort_index(), "template_component": pd.array(numbers, "Int64")}
    )


def _unused(name: str, taken: Iterable[str]) -> str:
    side, network, _ = parts_of(name)
    numbers = [number for *same, number in map(parts_of, taken) if same == [side, network]]
    if network not in NETWORK_NAMES:
        return name
    plain = f"{side}-{network}" if side else network
    return f"{plain}-{max(numbers) + 1}" if numbers else plain
