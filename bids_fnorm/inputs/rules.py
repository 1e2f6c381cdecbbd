"""The rules for reading runs that a folder begun in format 1 does without, until it is overwritten.

Its finished steps must keep their ids and their runs, and a new subject must be read as the others were.
"""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Rules:
    """Which of them apply."""

    finds_events_of_echoes: bool = True  # for a run that combines the echoes
    checks_compcor_masks: bool = True  # or else the first columns are taken, which may be of CSF alone
    drops_movers: bool = True  # runs with over half their volumes censored
    holds_out_slabs: bool = True  # tasks that cover much less than another
    keeps_runs_short_of_model: bool = True  # those too short for the confounds of --model are still warped
    refuses_misspelt_conditions: bool = True  # or else they are only noted
    marks_true_timing: bool = True  # in a step's id; or else only the sidecar's start, and no outliers
    skips_empty_models: bool = True  # or else a task has a model's step even if no run can enter it


CURRENT = Rules()
FORMAT_1 = Rules(*(False for _ in fields(Rules)))
