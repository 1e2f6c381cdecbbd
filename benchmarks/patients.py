"""The group comparisons on a lifelike study: with the differences that are planted in patients, and with none."""

import studies
from printing import print_table

# isort: split
import numpy as np

from bids_fnorm.formats.images import read_image
from bids_fnorm.outputs.names import ARMS
from bids_fnorm.simulation.activity import COUPLED, RESPONSES, WEAKER_IN_PATIENTS
from bids_fnorm.simulation.networks import NETWORKS

GROUP_EFFECTS = {"planted": 1, "alike": 0}


def likeness(truth, path, network):
    """The correlation (C,) of each map in the file with one planted ``network``."""
    planted = truth.networks[truth.mask, list(NETWORKS).index(network)]
    return np.corrcoef(planted, read_image(path)[0][truth.mask].T)[0, 1:]


def t_and_q(test):
    return f"{test['t']:.1f} ({test['q']:.1g})"


def connectivity(truth, out, task, arm):
    maps = out / f"group/ica/task-{task}_desc-{arm}_components.nii.gz"
    ends = sorted(likeness(truth, maps, network).argmax() + 1 for network in COUPLED)
    pairs = studies.read_table(out, f"group/fnc/task-{task}_pairs").query("arm == @arm")
    planted = pairs[pairs["component_a"].isin(ends) & pairs["component_b"].isin(ends)]
    accuracy = studies.read_table(out, f"group/classify/task-{task}_accuracy").query("arm == @arm")
    discriminant = accuracy.set_index("classifier").loc["connectivity"]
    shapelets = accuracy[accuracy["classifier"] != "connectivity"]
    return {
        f"Coupled pair in {task}: t (q)": t_and_q(planted.iloc[0]) if len(planted) else "not found",
        f"Other pairs that pass in {task}": f"{(pairs.drop(planted.index)['q'] <= 0.05).sum()} of "
        f"{len(pairs) - len(planted)}",
        f"Discriminant's accuracy in {task} (p)": "{balanced_accuracy:.2f} ({p_chance:.3f})".format(
            **discriminant
        ),
        f"Shapelets' mean accuracy in {task}": f"{shapelets['balanced_accuracy'].mean():.2f}",
    }


def joint(truth, out, arm):
    tests = studies.read_table(out, "group/jica/tests").query("arm == @arm")
    best = tests.loc[tests["p"].idxmin()]
    r = [
        likeness(
            truth, next(out.glob(f"group/jica/task-{task}_*desc-{arm}_stat-z_components.nii.gz")), network
        )
        for task, network in zip(RESPONSES, WEAKER_IN_PATIENTS, strict=True)
    ]
    return {
        "Joint component that differs most: t (q)": t_and_q(best),
        f"Its maps' r with the weakened networks: {', '.join(RESPONSES)}": ", ".join(
            f"{own[best['component'] - 1]:.2f}" for own in r
        ),
    }


def results(chosen, part):
    truth = studies.lifelike(chosen, f"patients-{part}", group_effect=GROUP_EFFECTS[part])
    asked = {"analyses": ("fnc", "classify", "jica"), "contrast": studies.CONTRASTS}
    out = studies.normalized(truth.root, truth.root.with_name("default"), **asked)
    rows = {}
    for arm in ARMS:
        for found in (*(connectivity(truth, out, task, arm) for task in RESPONSES), joint(truth, out, arm)):
            for result, value in found.items():
                rows.setdefault(result, {"Result": result})[arm.title()] = value
    return rows.values()


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, list(GROUP_EFFECTS), subjects=40, voxel_mm=6.0)
    for part in chosen.only:
        print(f"{part.title()}: {chosen.subjects} subjects at {chosen.voxel_mm:g} mm")
        print_table(results(chosen, part))
