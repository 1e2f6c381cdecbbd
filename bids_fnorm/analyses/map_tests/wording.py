"""What was done, for sidecars and the methods text."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from bids_fnorm.analyses.declaration import FWE_LEVEL
from bids_fnorm.analyses.map_tests.permuting import Permuted
from bids_fnorm.statistics.clusters import APART_MM, PEAKS
from bids_fnorm.statistics.linear import Hypothesis
from bids_fnorm.statistics.relabelling import Relabellings

FLIPS = "sign flips"
RESIDUAL_FLIPS = "sign flips of residuals"
PERMUTATIONS = "permutations of subjects"
RESIDUAL_PERMUTATIONS = "permutations of residuals"

_SMALL_GROUP = 8  # subjects; from here on, the family-wise error was measured to hold at unequal variances
_USES = {
    FLIPS: "sign flips of the subjects' maps, for a mean without covariates",
    RESIDUAL_FLIPS: "sign flips of the residuals under the null hypothesis, for a mean with covariates or where "
    "groups had their own variances",
    PERMUTATIONS: "permutations of the subjects, for an effect other than the mean, without covariates",
    RESIDUAL_PERMUTATIONS: "permutations of the residuals under the null hypothesis, for an effect other than "
    "the mean, with covariates (Freedman and Lane, 1983)",
}


def scheme(hypothesis: Hypothesis, relabellings: Relabellings) -> str:
    """How the subjects were relabelled, in a few words."""
    adjusted = hypothesis.model.nuisance.shape[1]
    if relabellings.flips:
        return RESIDUAL_FLIPS if adjusted else FLIPS
    return RESIDUAL_PERMUTATIONS if adjusted > 1 else PERMUTATIONS


def cautions(hypothesis: Hypothesis, permuted: Permuted) -> Iterator[str]:
    """The limits of a family-wise p. They name no map, so that one serves all maps of the same subjects."""
    count, sizes = permuted.relabellings.count, hypothesis.model.groups.sum(1)
    if permuted.floor > FWE_LEVEL:
        cause, remedy = f"With {count} permutations", "Raise --permutations."
        if permuted.relabellings.exhaustive:
            cause = f"A test of {sizes.sum()} subjects allows only {count} relabellings. With those"
            remedy = "--permutations 0 lists the clusters that pass the false discovery rate instead."
        yield f"{cause} no family-wise p can be under {permuted.floor:.3g}, so no cluster can pass. {remedy}"
    elif sizes.min() < _SMALL_GROUP and 2 * sizes.min() <= sizes.max():
        yield (
            f"A group of {sizes.min()} is tested beside one of {sizes.max()}. If so small a group varies more than "
            "the other, the family-wise p is too small: trust only clusters that also pass the false discovery rate."
        )


def inference_wording(rows: Iterable[Mapping[str, Any]]) -> str:
    """The methods text on family-wise p and clusters, for the tests whose ``rows`` ``write_test`` returned."""
    rows = list(rows)
    permuted = [row for row in rows if row["permutations"]]
    clusters = (
        f"Clusters were {{}} that shared faces and a sign, with up to {PEAKS} peaks more than "
        f"{APART_MM:g} mm apart."
    )
    if not permuted:
        return "No permutations were run. " + clusters.format("the voxels within the false discovery rate")
    uses = "; ".join(
        f"{use} ({_counts(own)})"
        for name, use in _USES.items()
        if (own := [row for row in permuted if row["scheme"] == name])
    )
    of_f = ", or of the root of Wald's statistic in an F test" * any(r["statistic"] == "F" for r in permuted)
    symmetric = "Sign flips assume symmetric errors. " * any(FLIPS in row["scheme"] for row in permuted)
    text = (
        "Two-sided p values were corrected for the family-wise error within each map by the permutation "
        "distribution (Winkler et al., 2014) of the largest threshold-free cluster enhancement (Smith and Nichols, "
        f"2009) of t{of_f}, with E = 0.5, H = 2, 6-connectivity and 100 steps up to each map's maximum, summed "
        f"without the step's size. The relabellings were {uses}. {symmetric}"
    ) + clusters.format(f"the voxels with a family-wise p of at most {FWE_LEVEL:g}")
    if plain := len(rows) - len(permuted):
        text += (
            f" {plain} of the {len(rows)} maps had no permutations, and their clusters are of the voxels that pass "
            "the false discovery rate."
        )
    return text


def _counts(rows: list[Mapping[str, Any]]) -> str:
    parts = []
    for exhaustive, wording in ((False, "{} drawn at random"), (True, "all {} that exist")):
        if counts := sorted({row["permutations"] for row in rows if row["exhaustive"] == exhaustive}):
            parts.append(wording.format(counts[0] if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"))
    return ", or ".join(parts)
