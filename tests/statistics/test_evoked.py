import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor

from bids_fnorm.statistics.evoked import evoked_basis

TIMES = 1.5 * np.arange(200)


def events(rng, kinds, duration=0.5):
    onsets = 5 + np.cumsum(rng.uniform(3, 10, 40))
    return pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": np.arange(40) % kinds})


def left_over(basis, course):
    design = np.column_stack([basis, np.ones(len(course))])
    return np.var(course - design @ np.linalg.lstsq(design, course, rcond=None)[0]) / np.var(course)


@pytest.mark.parametrize("hrf", ["spm", "glover"])
@pytest.mark.parametrize("delay", [-2, -1, 0, 1.5, 2.5])
def test_early_late_and_other_shaped_responses_are_removed(rng, hrf, delay):
    table = events(rng, 2)
    own = table[table["trial_type"] == 1]
    course = compute_regressor(
        np.array([own["onset"] + delay, own["duration"], own["trial_type"]]), hrf, TIMES
    )[0][:, 0]
    assert left_over(evoked_basis(table, TIMES, 180)[0], course) < (0.02 if hrf == "spm" else 0.15)


@pytest.mark.parametrize(
    ("kinds", "freedom", "columns", "apart"), [(8, 180, 24, True), (40, 180, 43, True), (40, 50, 3, False)]
)
def test_many_conditions_leave_the_fit_its_freedom(rng, kinds, freedom, columns, apart):
    basis, told_apart = evoked_basis(events(rng, kinds), TIMES, freedom)
    assert (basis.shape[1], told_apart) == (columns, apart)


def test_brief_events_beside_blocks_are_removed_and_those_never_scanned_cost_nothing(rng):
    presses = events(rng, 1, duration=0.001).assign(trial_type="press")
    others = pd.DataFrame({"onset": [20, 150, 400], "duration": 30, "trial_type": ["on", "on", "later"]})
    basis, told_apart = evoked_basis(pd.concat([presses, others]), TIMES, 180)
    course = compute_regressor(np.array([presses["onset"], np.zeros(40), np.ones(40)]), "spm", TIMES)[0][:, 0]
    assert left_over(basis, course) < 0.02
    assert (basis.shape[1], told_apart) == (6, True)
