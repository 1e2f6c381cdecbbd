"""Group ICA of each task's runs, in both arms."""

from dataclasses import dataclass

from bids_fnorm.analyses.declaration import DEFAULT_FDR, Analysis

FOLDER = "ica"


@dataclass(frozen=True)
class Options:
    """The settings that it reads."""

    n_components: int | str = "auto"
    icasso_runs: int = 10
    back_reconstruction: str = "gica3"  # as in the 2011 paper
    networks: tuple[str, ...] = ()
    random_seed: int = 0
    permutations: int | None = None  # if given, every network's difference gets them, not only the featured
    atlas: str | None = None
    fdr: float = DEFAULT_FDR


ANALYSIS = Analysis(
    "ica",
    "Group ICA of the task runs",
    __name__,
    Options,
    corrections=(
        "artefacts could pass for networks, adult anatomy was used in other spaces, covariates with Levels "
        "were fitted as slopes, and one task's field of view cut the others'",
        "there were no family-wise p or cluster tables, and slow background noise could make a vessel pass "
        "for a network",
        "one network's difference between groups made others count as differing, and the false discovery rate "
        "was 0.05 whatever --fdr said",
    ),
)
