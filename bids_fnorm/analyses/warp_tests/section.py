"""Whether the warps themselves differ. If they do, alignment may have removed a real effect."""

from pathlib import Path

from bids_fnorm.analyses.map_tests.section import leading_clusters, overview, read_tests
from bids_fnorm.analyses.warp_tests import ANALYSIS, FOLDER
from bids_fnorm.errors import listing
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import Block, Paragraph, Section
from bids_fnorm.report.wording import cautions, counted

_ARM = "warp"
_MEANING = (
    "It is of the warps' log Jacobians: where t is positive, the region was larger before the warp "
    "in the first group, or with more of the predictor."
)
_WHY = (
    "A warp moves everyone's networks to one place and size. If groups really differ in that, the difference "
    "passes from their maps into their warps. So the warps get the same tests as the maps."
)


def build(out: Path) -> Section | None:
    """The analysis's warning if the warps differ, their clusters, and the table of all tests."""
    if not (summary := read_summary(out, ANALYSIS.name)):
        return None
    path = names.group_file(out, "tests", "tsv", FOLDER)
    tests = read_tests(out, read_results(path).assign(what="Warps"), summary["fdr"], _ARM, _MEANING)
    differing = [test for test in tests if test.voxels(_ARM)]
    blocks: list[Block] = [
        *cautions(summary),
        Paragraph(_WHY),
        *leading_clusters(out, tests, _ARM, "Where the warps differ."),
        overview(tests, summary["fdr"], path),
    ]
    finding = (
        f"Nothing is significant in the warps themselves, for {listing((test['who'] for test in tests), 3)}."
    )
    if differing:
        named = listing((test["who"] for test in differing), 3)
        regions = dict.fromkeys(name for test in differing for name in test.clusters[_ARM]["region"].dropna())
        where = f" Peaks lie in {listing(regions, 3)}." if regions else ""
        finding = f"The warps differ in {len(differing)} of {counted(len(tests), 'test')}: {named}.{where}"
    return Section(ANALYSIS.title, blocks, about="Could alignment have removed an effect?", finding=finding)
