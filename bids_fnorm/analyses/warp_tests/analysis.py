"""Tests of the warps' log Jacobians. A warp that differs between groups can remove a real effect from the maps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.analyses.declaration import DEFAULT_PERMUTATIONS
from bids_fnorm.analyses.glm import Options
from bids_fnorm.analyses.glm.methods import methods
from bids_fnorm.analyses.glm.table import described, row_of, write_tests
from bids_fnorm.analyses.map_tests import Inference, write_test
from bids_fnorm.analyses.warp_tests import FOLDER
from bids_fnorm.anatomy.atlases import load_atlas
from bids_fnorm.inputs.group_tests.from_model import model_tests
from bids_fnorm.inputs.group_tests.from_options import tests_between
from bids_fnorm.inputs.group_tests.planned import PlannedTest
from bids_fnorm.inputs.group_tests.schedule import Schedule
from bids_fnorm.outputs import names
from bids_fnorm.statistics.partition import spans_constant

_FOLDED = 0.01  # the volume ratio that a fold counts as; only the papers' methods make any
_WHAT = "The logarithms of the warps' Jacobian determinants"


def run(cohort: Cohort, options: Options) -> None:
    """Put to the warps every question of how subjects differ that was put to their maps."""
    if len(cohort.arms) < 2:
        raise Skipped("Nothing was warped.")
    planned = Schedule.of(tests_between(cohort.design, cohort.subjects, "the warps"))
    if not (tests := [*planned.tests, *_of_the_model(cohort)]):
        raise Skipped(
            planned.untestable[0].why if planned.untestable else "There are no groups or predictors."
        )
    cohort.warn(*map(str, planned.untestable))
    cohort = replace(cohort, mask=np.logical_or.reduce([cohort.mask, *cohort.task_masks.values()]))
    permutations = DEFAULT_PERMUTATIONS if options.permutations is None else options.permutations
    atlas = load_atlas(options.atlas, cohort.grid, cohort.space)
    rows = [
        row_of(test, "warp")
        | write_test(
            cohort,
            partial(_log_jacobians, cohort, test.subjects),
            test.hypothesis,
            Inference(options.fdr, permutations, options.random_seed, atlas),
            folder=FOLDER,
            entities={**test.entities, "desc": "logJacobian"},
            about=f"{test.who}, in the warps",
            sidecar=described(test),
            effect_sidecar={
                "EffectUnits": "natural log of the subject's volume for each unit of the template's"
            },
        )
        for test in tests
    ]
    write_tests(cohort, rows, FOLDER)
    differing = list(dict.fromkeys(row["who"] for row in rows if row["clusters"]))
    if differing:
        cohort.warn(
            f"The warps themselves differ ({'; '.join(differing)}). Where they do, alignment may have removed a "
            "real difference in the size or place of a region, so report both arms and these clusters."
        )
    summary = {"fdr": options.fdr, "methods": methods(_WHAT, tests, rows, options.fdr)}
    cohort.write_summary("warp_tests", summary | {"headline": {"warps_differ": differing}})


def _of_the_model(cohort: Cohort) -> list[PlannedTest]:
    """Its tests that ignore what all subjects share, each once: every contrast and task has the same warps."""
    stated = Schedule.of(one for offer in cohort.offers() for one in model_tests(cohort.design, offer)).tests
    found: dict[tuple, PlannedTest] = {}
    for test in sorted(stated, key=lambda test: -len(test.subjects)):
        # A difference within subjects says nothing of their one warp.
        is_level = len(test.measures) == 1 and np.isclose(sum(test.measures[0].values()), 1)
        if is_level and spans_constant(test.hypothesis.model.nuisance):
            entities = {key: label for key, label in test.entities.items() if key not in ("task", "contrast")}
            found.setdefault(tuple(entities.items()), replace(test, entities=entities, measures=[{}]))
    return list(found.values())


def _log_jacobians(cohort: Cohort, subjects: Sequence[str]) -> Iterator[np.ndarray]:
    for subject in subjects:
        yield np.log(np.maximum(cohort.read(names.jacobian(cohort.out, subject)), _FOLDED))
