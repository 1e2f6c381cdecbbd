"""Group tests of the first-level contrasts."""

from dataclasses import dataclass

from bids_fnorm.analyses.declaration import DEFAULT_FDR, Analysis

FOLDER = "glm"


@dataclass(frozen=True)
class Options:
    """The settings that it reads. Without ``permutations``, their number depends on the contrast."""

    fdr: float = DEFAULT_FDR
    permutations: int | None = None
    random_seed: int = 0
    atlas: str | None = None


ANALYSIS = Analysis(
    "glm",
    "Group GLM",
    __name__,
    Options,
    tests_designs=True,
    corrections=(
        "two groups were taken to have one variance, covariates with Levels in participants.json were "
        "fitted as slopes, one task's field of view cut the others', and zeros bled into the edges of "
        "contrast maps on another grid",
        "there were no family-wise p or cluster tables",
    ),
)
