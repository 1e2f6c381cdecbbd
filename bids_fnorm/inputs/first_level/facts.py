"""A task's first-level model as the group's summary records it, for the methods text."""

from collections.abc import Sequence
from typing import Any

from bids_fnorm.inputs.stats_model.reading import Node
from bids_fnorm.inputs.stats_model.variables import spelt
from bids_fnorm.inputs.study import Run
from bids_fnorm.inputs.task_model import TaskModel


def model_facts(model: TaskModel, runs: Sequence[Run], sessions: Sequence[str]) -> dict[str, Any]:
    """The facts of a ``model`` of ``runs``, of which the ``sessions`` also have maps of their own."""
    facts = {
        "hrf": model.hrf,
        "derivatives": model.derivatives,
        "high_pass_s": model.high_pass_s,
        "confounds": model.confounds,
        "pooled_sessions": model.pooled_sessions(runs),
        "session_maps": list(sessions),
        "f_contrasts": [one.name for one in model.contrasts if one.test == "F"],
    }
    if not model.stated:
        return facts
    file = model.stated.file
    return facts | {
        "stats_model": {
            "name": file.name,
            "input": {key: list(map(spelt, values)) for key, values in file.input.items() if key != "task"},
            "regressors": list(model.conditions),
            "transformations": list(map(str, file.nodes[0].instructions)),
            "nodes": [_node(node) for node in file.at("Session", "Subject") if not _only_pools(node)],
        }
    }


def _only_pools(node: Node) -> bool:
    unfiltered = not any(edge.filter for edge in node.edges)
    return node.is_mean and "contrast" in node.group_by and not node.contrasts and unfiltered


def _node(node: Node) -> dict[str, Any]:
    return {
        "name": node.name,
        "group_by": list(node.group_by),
        "filters": [f"{k} {', '.join(map(spelt, v))}" for edge in node.edges for k, v in edge.filter.items()],
        "transformations": list(map(str, node.instructions)),
        "design": node.formula or " + ".join(node.x),
    }
