"""The group's maps: their clusters, and every test."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bids_fnorm.analyses.glm import FOLDER
from bids_fnorm.analyses.map_tests.section import Tested, leading_clusters, overview, read_tests
from bids_fnorm.errors import listing
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import Block, Paragraph, Section
from bids_fnorm.report.wording import cautions, counted, reported_arm, share_by_arm

_MOST_TOLD = 3
_NO_MEASURE = (
    "The number of voxels that pass the family-wise test does not say which arm is better. With TFCE as nilearn "
    "defines it, a higher peak makes the test stricter in the rest of its map."
)


def build(out: Path) -> Section | None:
    """The strongest clusters in the arm to report, and the table of all tests."""
    if not (summary := read_summary(out, "glm")):
        return None
    path = names.group_file(out, "tests", "tsv", FOLDER)
    table = read_results(path)
    table = table if "file" in table else _of_an_earlier_release(out, table)
    table["what"] = (table["task"] + ": " + table["contrast"].fillna("").astype(str)).str.removesuffix(": ")
    arm = reported_arm(out)
    tests = read_tests(out, table, summary["fdr"], arm)
    when = f" {arm} the warp, which is the arm to report" if table["arm"].nunique() > 1 else ""
    blocks: list[Block] = [
        *cautions(summary),
        *leading_clusters(out, tests, arm, f"The strongest significant clusters{when}."),
        Section("Every test", [overview(tests, summary["fdr"], path)]),
    ]
    if when and table["permutations"].any():
        blocks.insert(-1, Paragraph(_NO_MEASURE))
    return Section("Group maps", blocks, about="Clusters, and every test", finding=_finding(out, tests, arm))


def _of_an_earlier_release(out: Path, table: pd.DataFrame) -> pd.DataFrame:
    """Its maps were all of t, without permutations or cluster tables."""
    files = []
    for row in table.itertuples():
        label = None if row.test == "all" else row.group
        entities = {"task": row.task, "contrast": row.contrast, "group": label, "desc": row.arm}
        path = names.group_file(out, "statmap", "nii.gz", label and FOLDER, **entities, stat="t")
        files.append(path.relative_to(out).as_posix())
    return table.assign(file=files, statistic="t", permutations=0)


def _finding(out: Path, tests: Sequence[Tested], arm: str) -> str:
    """In how many contrasts each question has significant voxels. One group against zero is left to the table."""
    questions: dict[str, list[Tested]] = {}
    for test in sorted(
        [test for test in tests if test["test"] != "group"] or tests, key=lambda test: test.map.rank
    ):
        questions.setdefault(test["who"], []).append(test)
    told, empty = [], []
    for who, own in questions.items():
        counts = {name: sum(bool(test.voxels(name)) for test in own) for name in own[0].rows}
        found = [f"{test['contrast']} in {test['task']}" for test in own if test.voxels(arm)]
        which = f": {listing(found, 3)}" if 0 < len(found) < len(own) else ""
        if any(counts.values()):
            told.append(
                f"For {who}, significant in {share_by_arm(out, counts, len(own), 'contrast')}{which}."
            )
        else:
            empty.append(who)
    if len(told) > _MOST_TOLD:
        told[_MOST_TOLD:] = [
            f"The table has findings for {counted(len(told) - _MOST_TOLD, 'more question')}."
        ]
    if empty:
        more = f", nor for {counted(len(empty) - 1, 'more question')}" * (len(empty) > 1)
        told.append(f"Nothing is significant for {empty[0]}{more}.")
    if len(tests) > 1:
        told.append(f"Each of the {len(tests)} tests is corrected on its own.")
    return " ".join(told)
