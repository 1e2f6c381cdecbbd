"""Whether the warps helped, judged on data that no fit or tuning saw."""

# What each revision after the first put right.
CORRECTIONS: tuple[str, ...] = (
    "it could say that a warp helped when only artefacts agreed more, and did not score the evoked responses",
    "it could say that a warp helped when the gain might be negligible",
)
