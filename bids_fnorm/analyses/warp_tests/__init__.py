"""Whether the warps themselves differ between groups, or with a predictor."""

from bids_fnorm.analyses.declaration import Analysis
from bids_fnorm.analyses.glm import Options

FOLDER = "warps"

ANALYSIS = Analysis(
    "warp_tests",
    "Tests of the warps",
    __name__,
    Options,
    after=("glm",),
    chosen_by_name=False,
    tests_designs=True,
)
