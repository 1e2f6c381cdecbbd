"""The images and the cluster table of one group test."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.declaration import FWE_LEVEL
from bids_fnorm.analyses.map_tests.cluster_table import COLUMNS, cluster_table
from bids_fnorm.analyses.map_tests.permuting import Permuted, permuted_test
from bids_fnorm.analyses.map_tests.wording import cautions, scheme
from bids_fnorm.anatomy.atlases import Atlas
from bids_fnorm.statistics.group import fdr
from bids_fnorm.statistics.linear import Hypothesis, LinearTest, linear_test

# Describes the columns that ``write_test`` gives a table of tests.
TEST_COLUMNS = {
    "statistic": {"Description": "t or F. For F, the columns on t hold F, and all voxels count as positive."},
    "file": {"Description": "The statistic's map, within the output folder."},
    "dof": {
        "Description": "Degrees of freedom; F's denominator's. Where each voxel has its own, this is their median."
    },
    "t_threshold": {
        "Description": "The smallest |t| that passes the false discovery rate; n/a if none. Between groups a "
        "larger |t| may fail, on fewer degrees of freedom: threshold the q map."
    },
    "positive_voxels": {"Description": "Voxels that pass the false discovery rate with t > 0."},
    "negative_voxels": {"Description": "Voxels that pass the false discovery rate with t < 0."},
    "permutations": {"Description": "The relabellings that were done; 0 for none."},
    "exhaustive": {"Description": "Whether those are all that exist."},
    "scheme": {"Description": "How the subjects were relabelled."},
    "clusters": {
        "Description": "Clusters by family-wise p, or without permutations by false discovery rate."
    },
    "fwe_voxels": {"Description": f"Voxels with a family-wise p of at most {FWE_LEVEL:g}."},
    "smallest_p_fwe": {"Description": "The smallest family-wise p in the map."},
}


@dataclass(frozen=True, eq=False)
class Inference:
    """The false discovery rate; the number of ``permutations``, or 0, and their ``seed``; the regions' names."""

    fdr: float
    permutations: int
    seed: int
    atlas: Atlas


def write_test(
    cohort: Cohort,
    maps: Callable[[], Iterable[np.ndarray]],
    hypothesis: Hypothesis,
    inference: Inference,
    *,
    folder: str | None,
    entities: Mapping[str, Any],
    about: str,
    sidecar: Mapping[str, Any],
    effect_sidecar: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Test the subjects' ``maps`` of the cohort's mask, write all results, and return a row that sums them up.

    ``entities`` name the files, without stat. ``about`` ends their descriptions, as in "everyone, after
    functional normalization". Every file gets the fields of ``sidecar``.
    """
    permuted, name = None, hypothesis.statistic
    if inference.permutations:
        asked = (inference.permutations, inference.seed, cohort.workers, cohort.scratch / "permutations")
        permuted = permuted_test(maps(), hypothesis, cohort.mask, *asked)
    test = permuted.test if permuted else linear_test(maps(), hypothesis)
    q = fdr(test.p)
    passing = test.statistic[q <= inference.fdr]
    threshold = float(np.abs(passing).min()) if len(passing) else np.nan
    shared = {**sidecar, "FalseDiscoveryRate": inference.fdr, **_dof_fields(test, name, threshold)}

    def write(stat: str, values: np.ndarray, what: str, more: Mapping[str, Any] | None = None) -> str:
        volume = np.full(cohort.grid.shape, stat in ("q", "pFWE"), np.float32)
        volume[cohort.mask] = values
        fields = {"Description": f"{what} for {about}.", **shared, **(more or {})}
        path = cohort.write_map(volume, fields, folder=folder, **entities, stat=stat)
        return path.relative_to(cohort.out).as_posix()

    sides, row = "Two-sided " * (name == "t"), _family_wise_row(hypothesis, permuted)
    row |= {"statistic": name, "file": write(name, test.statistic, f"Unthresholded {name}")}
    write("q", q, f"{sides}FDR-adjusted p, 1 outside the mask,")
    if test.effect is not None:
        write("effect", test.effect, "Mean effect", effect_sidecar)
    if isinstance(test.dof, np.ndarray):
        write("dof", test.dof, f"The degrees of freedom of {name}, with unequal variances,")
    if permuted:
        p_fwe, kept, rule = permuted.p, permuted.p <= FWE_LEVEL, f"pFWE <= {FWE_LEVEL:g}"
        done = _permutation_fields(row, permuted)
        # Single precision would round a p of exactly the level up, and out of its cluster.
        stored = np.where(p_fwe == FWE_LEVEL, np.nextafter(np.float32(FWE_LEVEL), np.float32(0)), p_fwe)
        write("pFWE", stored, f"{sides}FWE-corrected p by permutation with TFCE, 1 outside the mask,", done)
        cohort.warn(*(note for note in cautions(hypothesis, permuted) if note not in cohort.notes))
    else:
        p_fwe, kept, rule, done = np.full(q.shape, np.nan), q <= inference.fdr, f"q <= {inference.fdr:g}", {}

    shown = np.where(kept, test.statistic, 0)
    table = cluster_table(shown, name == "t", p_fwe, q, cohort.mask, cohort.grid, inference.atlas)
    described = {
        "Description": f"A row for each peak of {name} in the clusters of voxels with {rule}, for {about}.",
        "ClusterRule": rule,
        "Statistic": name,
        "Atlas": inference.atlas.title,
    }
    cohort.write_table(table, described | shared | done | COLUMNS, "clusters", folder, **entities)
    return {
        "subjects": len(hypothesis.matrix),
        "dof": round(float(np.nanmedian(test.dof)), 2),
        "t_threshold": threshold,
        "positive_voxels": int((passing > 0).sum()),
        "negative_voxels": int((passing < 0).sum()),
        "max_t": float(np.fmax.reduce(test.statistic)),
        "min_t": float(np.fmin.reduce(test.statistic)),
        "clusters": int((table["peak"] == 1).sum()),
    } | row


def _dof_fields(test: LinearTest, name: str, threshold: float) -> dict[str, Any]:
    fields: dict[str, Any] = {"NumeratorDegreesOfFreedom": test.numerator_dof} if name == "F" else {}
    if isinstance(test.dof, np.ndarray):
        return fields | {"DegreesOfFreedomRange": [np.nanmin(test.dof), np.nanmax(test.dof)]}
    return fields | {"DegreesOfFreedom": test.dof, f"Threshold{name.upper()}": threshold}


def _family_wise_row(hypothesis: Hypothesis, permuted: Permuted | None) -> dict[str, Any]:
    if permuted is None:
        return {
            "permutations": 0,
            "exhaustive": False,
            "scheme": None,
            "fwe_voxels": np.nan,
            "smallest_p_fwe": np.nan,
        }
    return {
        "permutations": permuted.relabellings.count,
        "exhaustive": permuted.relabellings.exhaustive,
        "scheme": scheme(hypothesis, permuted.relabellings),
        "fwe_voxels": int((permuted.p <= FWE_LEVEL).sum()),
        "smallest_p_fwe": float(np.fmin.reduce(permuted.p)),
    }


def _permutation_fields(row: Mapping[str, Any], permuted: Permuted) -> dict[str, Any]:
    return {
        "Permutations": row["permutations"],
        "PermutationScheme": row["scheme"],
        "Exhaustive": row["exhaustive"],
        "RandomSeed": permuted.relabellings.seed,
        "SmallestPossibleP": permuted.floor,
    }
