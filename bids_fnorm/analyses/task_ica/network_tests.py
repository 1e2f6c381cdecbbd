"""Voxelwise tests of single networks, with family-wise p and clusters, as for a contrast."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import circularity, samples
from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.map_tests import TEST_COLUMNS, Inference, write_test
from bids_fnorm.analyses.task_ica import FOLDER
from bids_fnorm.analyses.task_ica.arm import ArmICA
from bids_fnorm.formats.files import read_arrays, write_arrays
from bids_fnorm.inputs.labels import pair_label
from bids_fnorm.statistics.group import difference_hypothesis, mean_hypothesis

_COLUMNS = {
    "Description": "A row for each test of a single network. Each map is corrected on its own.",
    "test": "all: everyone against 0, which is too favourable; difference: first group minus second",
    **TEST_COLUMNS,
}
_CIRCULAR = "The component was found in the same data, so its t and p values are too favourable."


@dataclass(frozen=True)
class SubjectMaps:
    """Everyone's z maps of some components of ``task`` in one ``arm``, kept in ``folder``."""

    task: str
    arm: str
    folder: Path

    def of(self, subjects: Sequence[str], component: int) -> Iterator[np.ndarray]:
        """Each subject's map (V,) of ``component``, which counts from 1."""
        return (read_arrays(self.file(subject, component))["map"] for subject in subjects)

    def file(self, subject: str, component: int) -> Path:
        """Where one of them is."""
        return self.folder / f"sub-{subject}_ic-{component}.npz"


@contextmanager
def subject_maps(arm: ArmICA, components: Sequence[int]) -> Iterator[SubjectMaps]:
    """Back-reconstruct everyone once, for all tests of ``components``."""
    kept = SubjectMaps(arm.task, arm.arm, arm.cohort.scratch / "networks")
    try:
        for subject, _, maps, _ in arm.subjects():
            for component in components:
                write_arrays(kept.file(subject, component), map=maps[component - 1])
        yield kept
    finally:
        shutil.rmtree(kept.folder, ignore_errors=True)


def write_network_test(
    cohort: Cohort, maps: SubjectMaps, component: int, sample: samples.Sample, inference: Inference
) -> dict[str, Any]:
    """Test a component's maps against 0, or between the groups of ``sample``. Returns its row of the table."""
    sidecar: dict[str, Any] = {"Subjects": sample.subjects, "Covariates": cohort.design.entered}
    if sample.in_first is None:
        test, who, label, hypothesis = "all", "everyone", None, mean_hypothesis(sample.covariates)
        fitted = circularity.seen_networks(cohort, maps.task) if maps.arm == "after" else []
        sidecar["Caution"] = " ".join([*fitted, _CIRCULAR])
    else:
        groups = samples.group_names(cohort)
        test, who, label = "difference", " minus ".join(groups), pair_label(groups)
        hypothesis = difference_hypothesis(sample.in_first, sample.covariates)
    row = {"task": maps.task, "component": component, "test": test, "who": who, "arm": maps.arm}
    return row | write_test(
        cohort,
        partial(maps.of, sample.subjects, component),
        hypothesis,
        inference,
        folder=FOLDER,
        entities={"task": maps.task, "ic": component, "group": label, "desc": maps.arm},
        about=f"the subjects' z maps of component {component}, {who}, {maps.arm} functional normalization",
        sidecar=sidecar,
    )


def write_network_table(cohort: Cohort, task: str, rows: Sequence[dict[str, Any]]) -> None:
    """The ``rows`` of a task's tests of single networks."""
    cohort.write_table(pd.DataFrame(rows), _COLUMNS, "tests", FOLDER, task=task)
