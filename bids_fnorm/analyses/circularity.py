"""Cautions for results that rest on data which the fit of the warps saw."""

from bids_fnorm.analyses.cohort import Cohort


def seen_responses(cohort: Cohort) -> list[str]:
    """The caution that goes with the contrasts of each task whose responses the warps' fit saw."""
    return [
        f"The fit of the warps saw responses that the task {task} tests: it has too many conditions, or the "
        "warps were fitted before this --model was given. Its one-sample maps may be inflated after the warp. "
        "Name fewer with --condition-column, fit other runs with --fit-on, or give --model in a new output folder."
        for task in sorted({task for task, _ in cohort.contrasts} & set(cohort.seen_tasks))
    ]


def seen_networks(cohort: Cohort, task: str) -> list[str]:
    """The caution that goes with a task's one-sample network maps, if the warps were fitted to it."""
    caution = (
        f"The warps were fitted to the networks of the task {task}. After the warp, their one-sample maps and their "
        "agreement are inflated, and are no evidence that it helped. Tests between groups stay valid, since the "
        "fit never saw the groups."
    )
    return [caution] if task in cohort.fitted_tasks else []
