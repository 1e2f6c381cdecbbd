"""Two-group tests of the subjects' network maps, with the false discovery rate over all networks together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_fnorm.analyses import samples
from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.map_tests import Inference
from bids_fnorm.analyses.map_tests.cluster_table import COLUMNS, cluster_table
from bids_fnorm.analyses.task_ica import FOLDER
from bids_fnorm.analyses.task_ica.network_tests import SubjectMaps
from bids_fnorm.inputs.labels import pair_label
from bids_fnorm.statistics.group import fdr, fdr_of_maps, two_sample

_COLUMNS = {
    "Description": "A row for each arm and network: the test of its map, first group minus second.",
    "min_q": "The least p, FDR-adjusted over the voxels of all the arm's networks together",
    "network_q": "Whether the network differs at all: Simes's p of its voxels, FDR-adjusted across the arm's "
    "networks, or min_q if that is larger",
    "positive_voxels": "Voxels that pass the FalseDiscoveryRate with t > 0",
    "negative_voxels": "Voxels that pass the FalseDiscoveryRate with t < 0",
}


def groups_to_compare(cohort: Cohort, task: str) -> samples.Sample | None:
    """Those whose network maps can be compared. Warns if there are groups that cannot be."""
    sample, why = samples.compared_if_possible(cohort, cohort.subjects_with(task))
    if sample is None and cohort.design.names:
        cohort.warn(f"The groups' network maps in the task {task} were not compared. {why}")
    return sample


def write_differences(
    cohort: Cohort, maps: SubjectMaps, networks: pd.DataFrame, sample: samples.Sample, inference: Inference
) -> pd.DataFrame:
    """Write one arm's maps and clusters of all ``networks``, and return their rows of the table."""
    components, groups = networks["component"].tolist(), samples.group_names(cohort)
    stacks = map(np.array, zip(*(maps.of(sample.subjects, one) for one in components), strict=True))
    test = two_sample(stacks, np.asarray(sample.in_first), sample.covariates)
    q = fdr(test.p)
    about = {"Components": components, "Subjects": sample.subjects, "Covariates": cohort.design.entered}
    where = {"task": maps.task, "group": pair_label(groups), "desc": maps.arm}
    tested = f"{' minus '.join(groups)}, {maps.arm} the warp"
    for stat, values, what in [("t", test.t, "t"), ("q", q, "two-sided FDR-adjusted p, 1 outside the mask,")]:
        volumes = np.full((*cohort.grid.shape, len(networks)), stat == "q", np.float32)
        volumes[cohort.mask] = values.T
        described = {"Description": f"For each of Components, {what} of {tested}.", **about}
        cohort.write_map(volumes, described, "statmap", FOLDER, **where, stat=stat)

    passing, rows = np.where(q <= inference.fdr, test.t, 0), []
    for component, own_t, own_q in zip(components, passing, q, strict=True):
        own = cluster_table(own_t, True, own_q * np.nan, own_q, cohort.mask, cohort.grid, inference.atlas)
        rows += own.assign(component=component).to_dict("records")
    rule = f"q <= {inference.fdr:g}"
    described = {
        "Description": f"A row for each peak of t in each network's clusters of voxels with {rule}, for {tested}.",
        "ClusterRule": rule,
        "Atlas": inference.atlas.title,
    }
    clusters = pd.DataFrame(rows, columns=["component", *COLUMNS])
    cohort.write_table(clusters, described | about | COLUMNS, "clusters", FOLDER, **where)
    return networks[["component", "name"]].assign(
        arm=maps.arm,
        max_t=test.t.max(axis=1),
        min_t=test.t.min(axis=1),
        min_q=q.min(axis=1),
        network_q=np.maximum(fdr_of_maps(test.p), q.min(axis=1)),
        positive_voxels=(passing > 0).sum(axis=1),
        negative_voxels=(passing < 0).sum(axis=1),
    )


def write_difference_table(cohort: Cohort, task: str, parts: Sequence[pd.DataFrame], level: float) -> None:
    """Join what ``write_differences`` returned for each arm, at the false discovery rate ``level``."""
    cohort.write_table(
        pd.concat(parts), _COLUMNS | {"FalseDiscoveryRate": level}, "differences", FOLDER, task=task
    )
