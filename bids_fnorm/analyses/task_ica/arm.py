"""Group ICA of one task in one arm. Subjects are read one at a time, and their maps are not kept."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.declaration import ACTIVE_Z
from bids_fnorm.analyses.samples import Sample
from bids_fnorm.analyses.task_ica import Options
from bids_fnorm.correlation import agreement_with_others, standardized
from bids_fnorm.decomposition.backreconstruction import back_reconstruct
from bids_fnorm.decomposition.icasso import GroupICA, group_ica
from bids_fnorm.decomposition.pca import GroupPCA, Reduction, group_pca, reduce_series
from bids_fnorm.decomposition.spectra import Spectra
from bids_fnorm.decomposition.subject_maps import paired_courses
from bids_fnorm.errors import DataError
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.reductions import TaskSeries
from bids_fnorm.statistics.cleaning import explained
from bids_fnorm.statistics.group import one_sample

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ArmResult:
    """The group's ``maps``, ``t`` and counts of ``active`` subjects, each (C, V); ``iq`` (C,); each
    subject's ``agreement`` with the others and ``task_fit``, both (N, C); a table of all ``courses``,
    and their ``spectra`` without the evoked responses."""

    maps: np.ndarray
    t: np.ndarray
    dof: int
    active: np.ndarray
    iq: np.ndarray
    agreement: np.ndarray
    task_fit: np.ndarray
    courses: pd.DataFrame
    spectra: Spectra


@dataclass
class ArmICA:
    """The decomposition of everyone's runs of ``task`` in one ``arm``."""

    cohort: Cohort
    method: str
    task: str
    arm: str
    pca: GroupPCA
    ica: GroupICA

    @classmethod
    def fit(cls, cohort: Cohort, options: Options, task: str, arm: str, order: int | None = None) -> "ArmICA":
        """Find ``order`` components; by default as many as are asked for and the shortest series holds."""
        subjects = cohort.subjects_with(task)
        wanted, ranks = order or wanted_order(cohort, options), []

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
            options.back_reconstruction,
            task,
            arm,
            pca,
            group_ica(pca.whitened, options.icasso_runs, options.random_seed),
        )

    def results(self, sample: Sample) -> ArmResult:
        """Back-reconstruct everyone, and test the maps of those in ``sample``."""
        total, active = np.zeros(self.ica.maps.shape), np.zeros(self.ica.maps.shape, np.int32)
        fits, tables, spectra = [], [], []

        def tallied() -> Iterator[np.ndarray]:
            for subject, series, maps, courses in self.subjects():
                np.add(total, maps, out=total)
                np.add(active, maps > ACTIVE_Z, out=active)
                fits.append(explained(courses, series.evoked))
                tables.append(_course_table(subject, series, courses.astype(np.float32)))
                spectra.append(_spectra(series, self.ica.maps, self.cohort.mask))
                if subject in sample.subjects:
                    yield maps

        test = one_sample(tallied(), sample.covariates)
        agreements = np.array([agreement_with_others(maps, total) for _, _, maps, _ in self.subjects()])
        return ArmResult(
            self.ica.maps,
            test.t,
            test.dof,
            active,
            self.ica.iq,
            agreements,
            np.array(fits),
            pd.concat(tables),
            Spectra.mean(spectra),
        )

    def subjects(self) -> Iterator[tuple[str, TaskSeries, np.ndarray, np.ndarray]]:
        """Each subject's series, maps (C, V) as z scores, and courses (T, C)."""
        method = self.method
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


def wanted_order(cohort: Cohort, options: Options) -> int:
    """The order given, or else the one that was found for the template."""
    if isinstance(options.n_components, int):
        return options.n_components
    return len(read_results(names.template_file(cohort.out / names.TEMPLATE, "table")))


def _reduction(series: TaskSeries) -> Reduction:
    """The stored components, whitened again within the group's mask."""
    inner = reduce_series(series.maps, len(series.maps))
    return replace(inner, dewhitening=series.courses @ inner.dewhitening)


def _spectra(series: TaskSeries, maps: np.ndarray, mask: np.ndarray) -> Spectra:
    """Of the time courses of ``maps`` (C, V), less the evoked responses: a block design is a narrow band."""
    courses = series.courses @ paired_courses(series.maps.T, maps.T, mask)
    runs = np.repeat(np.arange(len(series.trs)), series.run_lengths)[series.kept]
    volumes, found = np.flatnonzero(series.kept), []
    for run, (tr, noise) in enumerate(zip(series.trs, series.noise, strict=True)):
        own, evoked = courses[:, runs == run], series.evoked[runs == run]
        if evoked.shape[1] < len(evoked) / 4:
            evoked = np.hstack([evoked, np.gradient(evoked, axis=0)])
            own = own - evoked @ (np.linalg.pinv(evoked, 1e-6) @ own)
        found.append(Spectra.of_run(own, volumes[runs == run], tr, noise))
    return Spectra.mean(found)


def _course_table(subject: str, series: TaskSeries, courses: np.ndarray) -> pd.DataFrame:
    runs = np.repeat(np.arange(1, len(series.run_lengths) + 1), series.run_lengths)
    columns = {f"ic{index:02d}": course for index, course in enumerate(series.with_gaps(courses).T, 1)}
    return pd.DataFrame({"participant_id": f"sub-{subject}", "run": runs, **columns})
