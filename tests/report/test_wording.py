"""Numbers, warnings and the headline, as text."""

import numpy as np
import pandas as pd
import pytest

from bids_fnorm.analyses.verdict import rule
from bids_fnorm.analyses.verdict.headline import headline
from bids_fnorm.outputs.summaries import write_group_summary
from bids_fnorm.report.blocks import Paragraph, Section, Table
from bids_fnorm.report.cells import columns_of
from bids_fnorm.report.page import write_page
from bids_fnorm.report.wording import summed


def test_a_column_has_one_number_of_decimals_and_no_p_is_zero():
    columns = {
        "r": [0.5, 0.04321, -0.00001],
        "t": [12.0, 3.456, np.nan],
        "small": [0.00123, 0.0004, 0.002],
        "count": [12000, "", 3],
        "given": [1.0, 2.0, 3.0],
        "p": [0.0, 0.001, 0.04949],
    }
    table = Table(pd.DataFrame(columns), "", decimals={"given": 1}, p_values=["p"])
    assert [[text for text, _ in column.cells] for column in columns_of(table)] == [
        ["0.500", "0.043", "0.000"],
        ["12.00", "3.46", "n/a"],
        ["0.0012", "0.0004", "0.0020"],
        ["12000", "", "3"],
        ["1.0", "2.0", "3.0"],
        ["<0.001", "0.001", "0.049"],
    ]


def test_warnings_of_a_kind_are_summed_and_none_is_lost(tmp_path):
    many = [f"The contrast c{n} leaves out sub-{n:02d}_run-2, which cannot estimate it." for n in range(120)]
    pair = [f"In the task nback the groups differ in {what}." for what in ("motion", "age")]
    texts = [*many[:60], *pair, *many]
    assert summed(texts) == [many, pair[:1], pair[1:]]
    section = Section("Runs", [Paragraph(text, warning=True) for text in texts])
    page = write_page(tmp_path / "page.html", "", "", "", [section]).read_text()
    assert page.count('class="warning"') == 3 and "and 119 more like it" in page
    assert all(text in page for text in texts)


@pytest.mark.parametrize(
    ("after", "blurred", "text", "arm"),
    [
        (0.1, 0.0, "Normalization helped", "after"),
        (0.0, 0.0, "Normalization made no clear difference", "before"),
        (0.1, 0.1, "Normalization did not clearly do more than blurring alone does", "before"),
        (0.1, 0.2, "Normalization made alignment worse, as its blur alone gives more", "before"),
        (-0.1, 0.0, "Normalization made things worse", "before"),
    ],
)
def test_only_a_verdict_of_improved_advises_the_arm_after(tmp_path, rng, after, blurred, text, arm):
    gains = dict.fromkeys(rule.ARMS, 0.0) | {"after": after, "blurred": blurred}
    verdict, sentence = rule.judge(
        {name: rng.normal(0.4 + gain, 0.002, (12, 6)) for name, gain in gains.items()}
    )
    interval = {"mean": after, "low": after - 0.01, "high": after + 0.01}
    summary = {
        "method": "diffeo",
        "verdict": verdict,
        "sentence": sentence,
        "arms": {name: {"agreement": 0.4 + gain} for name, gain in gains.items()},
        "effect": interval | {"beyond_controls": interval, "subjects": 12, "subjects_improved": 7},
        "networks": [],
    }
    write_group_summary(tmp_path, summary)
    found = headline(tmp_path)
    assert (found.text, found.advice) == (text, f"Report the results {arm} the warp (desc-{arm}).")
    assert found.numbers[0].value == f"0.400 → {0.4 + after:.3f}"
