"""The one list of group analyses."""

from collections.abc import Collection

from bids_fnorm.analyses import (
    before_after,
    classification,
    connectivity,
    glm,
    joint_ica,
    other_outputs,
    task_ica,
    warp_tests,
)
from bids_fnorm.analyses.declaration import Analysis

# In the order of the report.
_LISTED = (glm, warp_tests, before_after, other_outputs, task_ica, connectivity, classification, joint_ica)

CATALOGUE: dict[str, Analysis] = {folder.ANALYSIS.name: folder.ANALYSIS for folder in _LISTED}
CHOICES = tuple(name for name, analysis in CATALOGUE.items() if analysis.chosen_by_name)


def in_running_order(chosen: Collection[str], given: Collection[str]) -> list[Analysis]:
    """The analyses ``chosen`` by name, with those that they, or the options ``given``, bring along."""
    asked = {*chosen, *(other for name in chosen for other in CATALOGUE[name].after)}
    for name, analysis in CATALOGUE.items():
        follows = (
            analysis.asked_by in given if analysis.asked_by else bool(asked.intersection(analysis.after))
        )
        if follows and not analysis.chosen_by_name:
            asked.add(name)
    ordered: dict[str, Analysis] = {}

    def add(name: str) -> None:
        for other in asked.intersection(CATALOGUE[name].after):
            add(other)
        ordered.setdefault(name, CATALOGUE[name])

    for name in (*CHOICES, *CATALOGUE):
        if name in asked:
            add(name)
    return list(ordered.values())
