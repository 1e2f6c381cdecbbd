"""A network's name and side, from the template to each task, and the order of the systems."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bids_fnorm.analyses.task_ica.naming import inherited
from bids_fnorm.anatomy.known_networks import NETWORK_NAMES, by_system, system_of, with_sides
from bids_fnorm.decomposition.requests import pick_networks


def test_one_sided_networks_get_their_side_and_stay_distinct():
    names = ["visual-3", "sensorimotor-2", "sensorimotor", "visual", "visual-2", "unnamed"]
    left = [0.9, 0.95, 0.1, 0.5, 0.85, 1.0]
    sided = with_sides(names, left)
    assert sided == [
        "left-visual-3",
        "left-sensorimotor",
        "right-sensorimotor",
        "visual",
        "left-visual",
        "unnamed",
    ]
    table = pd.DataFrame({"name": names, "left": left, "chosen": True})
    assert pick_networks(table, np.empty((6, 0)), ["left-visual-3", "sensorimotor-2"]) == [0, 1]


def test_a_task_takes_the_templates_names_only_for_the_same_networks():
    template = pd.DataFrame(
        {
            "component": [1, 2, 3, 4],
            "name": ["visual", "visual-2", "left-auditory", "salience"],
            "left": [0.5, 0.5, 1, 0.5],
        }
    )
    task = pd.DataFrame(
        {"name": ["visual", "visual-2", "auditory", "visual-3", "artefact", "salience"], "left": 0.5}
    )
    likeness = np.zeros((6, 4))
    likeness[[0, 1, 2, 3, 4, 5], [1, 0, 2, 0, 3, 3]] = 0.9, 0.9, 0.7, 0.6, 0.8, 0.3
    found = inherited(task, template, likeness)
    assert found["name"].tolist() == ["visual-2", "visual", "auditory", "visual-3", "artefact", "salience-2"]
    assert found["template_component"].fillna(0).tolist() == [2, 1, 0, 0, 0, 0]


def test_every_network_has_a_system_and_each_system_is_one_block():
    names = ["unnamed", "right-sensorimotor", *sorted(NETWORK_NAMES), "left-visual-2"]
    systems = [system_of(names[index]) for index in by_system(names)]
    assert systems.index("other") == len(names) - 1
    assert sum(a != b for a, b in pairwise(systems)) == len(set(systems)) - 1
