"""Group maps of every contrast in both arms, for each test that the options and the model ask for."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bids_fnorm.analyses import circularity
from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.analyses.declaration import DEFAULT_PERMUTATIONS
from bids_fnorm.analyses.glm import FOLDER, Options
from bids_fnorm.analyses.glm.methods import methods
from bids_fnorm.analyses.glm.table import described, row_of, write_tests
from bids_fnorm.analyses.map_tests import Inference, write_test
from bids_fnorm.anatomy.atlases import load_atlas
from bids_fnorm.inputs.group_tests.planned import PlannedTest
from bids_fnorm.inputs.group_tests.schedule import schedule


def run(cohort: Cohort, options: Options) -> None:
    """Write each test's maps and clusters, and one table of what passes."""
    if not (offered := cohort.offers()):
        raise Skipped("No task has maps of a t contrast, which needs runs with events.")
    planned = schedule(cohort.design, offered)
    cohort.left_out.extend(planned.left_out)
    cohort.warn(*map(str, planned.untestable), *circularity.seen_responses(cohort))
    atlas, unpermuted = load_atlas(options.atlas, cohort.grid, cohort.space), cohort.design.unpermuted
    for task, labels in unpermuted.items():
        cohort.warn(
            f"The {len(labels)} default contrasts of the task {task} get no family-wise p, which would take long. "
            "Name those that matter with --contrast, or give --permutations."
        )
    rows: list[dict[str, Any]] = []
    done: list[PlannedTest] = []
    for test in planned.tests:
        task = test.entities["task"]
        try:
            within = cohort.of(task)
        except Skipped as why:
            cohort.warn(f"No map of {task}, {', '.join(test.contrasts)}, for {test.who}: {why}")
            continue
        permutations = DEFAULT_PERMUTATIONS if options.permutations is None else options.permutations
        if set(test.contrasts) <= set(unpermuted.get(task, ())):
            permutations = 0
        inference = Inference(options.fdr, permutations, options.random_seed, atlas)
        rows += [row_of(test, arm) | _write(within, test, arm, inference) for arm in cohort.arms]
        done.append(test)
    if not rows:
        raise Skipped(cohort.notes[0] if cohort.notes else "No test is possible.")
    write_tests(cohort, rows, FOLDER)
    cohort.notes.extend([*cohort.design.notes, *cohort.mask_notes])
    summary = {"fdr": options.fdr, "covariates": cohort.design.entered}
    cohort.write_summary("glm", summary | {"methods": methods("Contrast maps", done, rows, options.fdr)})


def _write(cohort: Cohort, test: PlannedTest, arm: str, inference: Inference) -> dict[str, Any]:
    task, (contrast, *others) = test.entities["task"], test.contrasts
    units = {} if others else cohort.effect_units(task, contrast)
    if test.kind in ("predictor", "model"):
        units["Description"] = f"The estimate of {test.who}, {arm} functional normalization."
        if "EffectUnits" in units:
            units["EffectUnits"] += "; a slope is for one unit of its column"
    return write_test(
        cohort,
        partial(_measures, cohort, test, arm),
        test.hypothesis,
        inference,
        folder=None if test.kind == "all" else FOLDER,
        entities={**test.entities, "desc": arm},
        about=f"{test.who}, {arm} functional normalization",
        sidecar=described(test),
        effect_sidecar=units,
    )


def _measures(cohort: Cohort, test: PlannedTest, arm: str) -> Iterator[np.ndarray]:
    """Each subject's, (V,) or (M, V)."""
    weights = np.array([list(measure.values()) for measure in test.measures], np.float32)
    for subject in test.subjects:
        files = (
            cohort.effect_file(subject, test.entities["task"], source, arm)
            for source in test.sources(subject)
        )
        values = weights @ np.array([cohort.read(path) for path in files])
        yield values if len(values) > 1 else values[0]
