"""Finished work that a call contradicts in something that no step's id holds. Each function gives why, by step.

The ids cannot take these in: those of every stored folder would change.
"""

import re

from bids_fnorm.engine.records import Records
from bids_fnorm.inputs.request import FitChoice

_TIMED_TASK = re.compile(r"the timing of sub-\S*_task-([^_]+)")


def of_rest(records: Records, earlier: FitChoice | None, now: FitChoice) -> dict[str, str]:
    """The steps that read a task which has become rest, or has ceased to be. Rest is censored more strictly."""
    if earlier is None or earlier.rest == now.rest:
        return {}
    return {
        name: f"the task {task} is {'now' if now.is_rest(task) else 'no longer'} rest"
        for name, record in records.everything().items()
        for task in [match[1] for match in map(_TIMED_TASK.match, record["inputs"]) if match]
        if earlier.is_rest(task) != now.is_rest(task)
    }


def of_space(records: Records, space: str | None) -> dict[str, str]:
    """The results of contrast maps that were taken to be in another ``space``, which chooses the atlas."""
    verdict = records.read("group-verdict")
    earlier = verdict["result"].get("space", space) if verdict else space
    if earlier == space:
        return {}
    why = f"the maps' space was {earlier or 'not stated'} and is now {space or 'not stated'}"
    return dict.fromkeys(records.everything(), why)
