"""The table with a row for each group map, and what each map's sidecar says of its design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses.cohort import Cohort
from bids_fnorm.analyses.map_tests import TEST_COLUMNS
from bids_fnorm.inputs.group_tests.planned import PlannedTest

_COLUMNS = {
    "Description": "One row for each group map.",
    "test": {
        "Description": "What is tested.",
        "Levels": {
            "all": "everyone against 0",
            "group": "one group against 0",
            "difference": "one group minus another",
            "omnibus": "any difference among three groups or more",
            "predictor": "the slope with a predictor",
            "paired": "one session minus another, in everyone or in one group",
            "interaction": "whether that change differs between groups",
            "model": "a contrast of a Dataset node in --model",
        },
    },
    "group": {"Description": "The label of the groups in the names of the map's files."},
    "who": {"Description": "The test in words."},
    **TEST_COLUMNS,
}


def row_of(test: PlannedTest, arm: str) -> dict[str, Any]:
    """The leading columns of a test's row."""
    return {
        "task": test.entities.get("task"),
        "contrast": ", ".join(test.contrasts) or None,
        "test": test.kind,
        "group": test.entities.get("group"),
        "who": test.who,
        "arm": arm,
    }


def write_tests(cohort: Cohort, rows: Sequence[Mapping[str, Any]], folder: str) -> None:
    """Write ``tests.tsv`` in the ``folder``."""
    cohort.write_table(pd.DataFrame(rows), _COLUMNS, "tests", folder)


def described(test: PlannedTest) -> dict[str, Any]:
    """The fields of a sidecar that let anyone repeat the test."""
    hypothesis = test.hypothesis
    fields = {"Subjects": test.subjects, "Covariates": test.adjusted}
    if test.kind == "all" and not test.adjusted:
        return fields
    design = {
        "Measures": [
            [
                {"Contrast": one.contrast, "Session": one.session, "Weight": weight}
                for one, weight in own.items()
            ]
            for own in test.measures
        ],
        "Sessions": test.sessions or None,
        "Matrix": hypothesis.matrix.round(8).tolist(),
        "Weights": np.round(hypothesis.weights, 8).tolist(),
        "VarianceGroups": None if hypothesis.variance_groups is None else hypothesis.variance_groups.tolist(),
    }
    return fields | {"GroupDesign": design}
