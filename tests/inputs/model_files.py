"""Small Stats Models, and a dataset that has their variables."""

import numpy as np
import pandas as pd
from inputs.tiny_dataset import put

from bids_fnorm.inputs.first_level.from_options import accumulated_models

VOLUMES = 100


def step(name, inputs, **options):
    return {"Name": name, "Input": inputs, **options}


def contrast(name, columns, weights, test="t"):
    return {"Name": name, "ConditionList": columns, "Weights": weights, "Test": test}


def node(level, group_by, x, steps=(), contrasts=None, name=None, **model):
    found = {"Level": level, "Name": name or level.lower(), "GroupBy": group_by, "Model": {"X": x, **model}}
    if steps:
        found["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": list(steps)}
    return found | ({"Contrasts": contrasts} if contrasts else {"DummyContrasts": {"Test": "t"}})


def run_node(x, *steps, contrasts=None, **model):
    return node("Run", ["run", "subject"], x, steps, contrasts, **model)


def events(seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "onset": np.round(4 + 7 * np.arange(24) + rng.uniform(0, 3, 24), 1),
            "duration": 2.0,
            "trial_type": rng.permutation(["go", "stop"] * 12),
            "gain": rng.integers(-9, 30, 24),
            "rt": np.round(rng.uniform(0.4, 1.9, 24), 1),
            "side": rng.permutation(["left", "right", "up"] * 8),
        }
    )


def fill(dataset, *stems):
    for seed, stem in enumerate(stems):
        dataset.add(stem, volumes=VOLUMES, events=None)
        put(dataset.events(stem), events(seed))
    return dataset


def write_model(dataset, *nodes, **more):
    content = {"Name": "m", "BIDSModelVersion": "1.0.0", "Description": "", "Nodes": list(nodes), **more}
    return put(dataset.root.parent / "model.json", content)


def stated(dataset, *nodes, **more):
    """The checked study, and its model of the task gng."""
    path = write_model(dataset, *nodes, **more)
    study = dataset.check(model=path)
    return study, accumulated_models(study, path, [()])["gng"]
