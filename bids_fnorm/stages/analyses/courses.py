"""A task's network time courses, prepared alike for connectivity and for classification."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_fnorm.decomposition.backreconstruction import dual_regression
from bids_fnorm.stages.analyses.cohort import Cohort, Skipped
from bids_fnorm.stages.analyses.ica_files import group_maps, task_components
from bids_fnorm.statistics.connectivity import prepare_courses

logger = logging.getLogger(__name__)

_MIN_VOLUMES = 20


@dataclass(frozen=True, eq=False)
class Networks:
    """The C networks of ``table``, in N ``subjects``: ``runs[arm][n]`` lists a subject's runs, each (T, C).

    ``trs`` (N,) is each subject's mean repetition time in seconds.
    """

    task: str
    table: pd.DataFrame
    subjects: list[str]
    runs: dict[str, list[list[np.ndarray]]]
    trs: np.ndarray


def task_networks(cohort: Cohort, task: str) -> Networks:
    """The components that the task's ICA chose as networks, or that --networks asked for.

    Courses are regressed from the group's maps whatever the back-reconstruction. GICA3's inflate whatever
    a subject's data hold little of, which can turn a stronger coupling into a weaker one.
    """
    table = task_components(cohort, task)
    table = table[table["chosen"] | table["role"].notna()].reset_index(drop=True)
    if len(table) < 2:
        raise Skipped(f"Only {len(table)} of its components is a network, and a connection takes two.")
    columns = table["component"].to_numpy() - 1
    maps = {arm: group_maps(cohort, task, arm) for arm in cohort.arms}
    subjects, trs = [], []
    runs: dict[str, list[list[np.ndarray]]] = {arm: [] for arm in cohort.arms}
    for subject in cohort.subjects_with(task):
        series = {arm: cohort.task_series(subject, task, arm) for arm in cohort.arms}
        timing = series[cohort.arms[0]]
        usable = [n for n, length in enumerate(timing.run_lengths) if length >= _MIN_VOLUMES]
        if len(usable) < len(timing.run_lengths):
            logger.warning(
                "sub-%s, %s: no connectivity from runs under %d volumes.", subject, task, _MIN_VOLUMES
            )
        if not usable:
            continue
        evoked = timing.evoked if cohort.settings.fnc_remove_evoked else None
        if evoked is not None and not evoked.shape[1]:
            logger.warning(
                "sub-%s, %s: there are no events, so no evoked response is removed.", subject, task
            )
        for arm, own in series.items():
            courses = own.courses @ dual_regression(own.maps, maps[arm])[1][:, columns]
            prepared = prepare_courses(courses, timing.run_lengths, timing.trs, evoked)
            runs[arm].append([prepared[n] for n in usable])
        subjects.append(subject)
        trs.append(np.mean(timing.trs))
    if not subjects:
        raise Skipped(f"No run has {_MIN_VOLUMES} volumes.")
    return Networks(task, table, subjects, runs, np.array(trs))
