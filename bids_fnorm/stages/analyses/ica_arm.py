"""Group ICA of one task in one arm. Subjects are read one at a time, and their maps are not kept."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_fnorm.correlation import standardized
from bids_fnorm.decomposition.backreconstruction import back_reconstruct
from bids_fnorm.decomposition.icasso import GroupICA, group_ica
from bids_fnorm.decomposition.pca import GroupPCA, Reduction, group_pca, reduce_series
from bids_fnorm.errors import DataError
from bids_fnorm.stages.analyses.cohort import Cohort, TaskSeries
from bids_fnorm.stages.analyses.samples import Sample
from bids_fnorm.statistics.cleaning import explained
from bids_fnorm.statistics.comparison import ACTIVE_Z, agreement
from bids_fnorm.statistics.group import one_sample

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ArmResult:
    """The group's ``maps``, ``t``, ``p`` and counts of ``active`` subjects, each (C, V); ``iq`` (C,); each
    subject's ``agreement`` with the others and ``task_fit``, both (N, C); a table of all ``courses``."""

    maps: np.ndarray
    t: np.ndarray
    p: np.ndarray
    dof: int
    active: np.ndarray
    iq: np.ndarray
    agreement: np.ndarray
    task_fit: np.ndarray
    courses: pd.DataFrame


def back_reconstruction(cohort: Cohort) -> str:
    """How subjects' maps are found: by GICA3, as in the 2011 paper, unless the settings say otherwise."""
    return cohort.settings.back_reconstruction or "gica3"


@dataclass
class ArmICA:
    """The decomposition of everyone's runs of ``task`` in one ``arm``."""

    cohort: Cohort
    task: str
    arm: str
    pca: GroupPCA
    ica: GroupICA

    @classmethod
    def fit(cls, cohort: Cohort, task: str, arm: str, order: int | None = None) -> "ArmICA":
        """Find ``order`` components; by default as many as the settings ask and the shortest series holds."""
        settings, subjects = cohort.settings, cohort.subjects_with(task)
        wanted, ranks = order or int(settings.n_components or 0), []

        def load(index: int) -> np.ndarray:
            whitened = _reduction(cohort.task_series(subjects[index], task, arm)).whitened
            ranks.append(len(whitened))
            return whitened

        pca = group_pca(load, len(subjects), wanted)
        if order is None and min(ranks) < wanted:
            logger.warning("The shortest series of the task %s allows only %d components.", task, min(ranks))
            pca = GroupPCA(pca.whitened[: min(ranks)], pca.eigenvalues[: min(ranks)])
        return cls(
            cohort,
            task,
            arm,
            pca,
            group_ica(pca.whitened, settings.icasso_runs or 1, settings.random_seed or 0),
        )

    def results(self, sample: Sample) -> ArmResult:
        """Back-reconstruct everyone, and test the maps of those in ``sample``."""
        total, active = np.zeros(self.ica.maps.shape), np.zeros(self.ica.maps.shape, np.int32)
        fits, tables = [], []

        def tallied() -> Iterator[np.ndarray]:
            for subject, series, maps, courses in self._subjects():
                np.add(total, maps, out=total)
                np.add(active, maps > ACTIVE_Z, out=active)
                fits.append(explained(courses, series.evoked))
                tables.append(_course_table(subject, series, courses.astype(np.float32)))
                if subject in sample.subjects:
                    yield maps

        test = one_sample(tallied(), sample.covariates)
        agreements = np.array([agreement(maps, total) for _, _, maps, _ in self._subjects()])
        return ArmResult(
            self.ica.maps,
            test.t,
            test.p,
            test.dof,
            active,
            self.ica.iq,
            agreements,
            np.array(fits),
            pd.concat(tables),
        )

    def _subjects(self) -> Iterator[tuple[str, TaskSeries, np.ndarray, np.ndarray]]:
        """Each subject's series, maps (C, V) as z scores, and courses (T, C)."""
        method = back_reconstruction(self.cohort)
        for subject in self.cohort.subjects_with(self.task):
            series = self.cohort.task_series(subject, self.task, self.arm)
            try:
                reduction = _reduction(series)
                maps, courses = back_reconstruct(method, reduction, self.pca, self.ica)
            except DataError as error:
                raise type(error)(f"sub-{subject}: {error}") from error
            if method == "gica3":  # its own courses inflate what a subject has little of, distorting FNC
                courses = back_reconstruct("gica", reduction, self.pca, self.ica)[1]
            yield subject, series, standardized(maps), courses


def _reduction(series: TaskSeries) -> Reduction:
    """The stored components, whitened again within the group's mask."""
    inner = reduce_series(series.maps, len(series.maps))
    whitening, dewhitening = inner.whitening @ series.courses.T, series.courses @ inner.dewhitening
    return Reduction(inner.whitened, whitening, dewhitening, inner.eigenvalues)


def _course_table(subject: str, series: TaskSeries, courses: np.ndarray) -> pd.DataFrame:
    runs = np.repeat(np.arange(1, len(series.run_lengths) + 1), series.run_lengths)
    columns = {f"ic{index:02d}": course for index, course in enumerate(series.with_gaps(courses).T, 1)}
    return pd.DataFrame({"participant_id": f"sub-{subject}", "run": runs, **columns})
