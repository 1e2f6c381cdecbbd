"""How much of a planted misalignment the default warp removes. This is what `make benchmark` runs."""

from dataclasses import replace

import studies
from printing import change, print_table

# isort: split
import numpy as np

from bids_fnorm.simulation.networks import NETWORKS
from bids_fnorm.simulation.truth import rms_mm

_ALIGNED, _NO_REST = {"misalignment_mm": 0}, {"rest_volumes": 0}
_NO_ARTEFACTS = {
    "vessels": None,
    "latency_s": 0,
    "lifelike": replace(studies.LIFELIKE["lifelike"], task_state=0),
}
# Each one's title, and how it differs from the lifelike study.
STUDIES = {
    "lifelike": ("Lifelike", {}),
    "no-rest": ("Lifelike, without rest", _NO_REST),
    "aligned": ("Lifelike, already aligned", _ALIGNED),
    "aligned-no-rest": ("Lifelike, already aligned, without rest", _ALIGNED | _NO_REST),
    "plain": ("No vessels, task states or latencies", _NO_ARTEFACTS),
}
USUAL, FORCED = ("lifelike", "no-rest", "aligned"), "forced-vessels"
HEADLINE = ("Simulated study", "Misalignment left", "Voxels with t > 6", "With the true warps", "Verdict")


def scores(truth, found):
    """The headline figures of the warps ``found``."""
    planted, left = truth.error_mm(truth.unwarped()), truth.error_mm(found)
    before = truth.active_voxels(truth.unwarped())
    return {
        "Misalignment left": f"{left / planted:.0%} of {planted:.1f} mm"
        if planted
        else f"{left:.1f} mm added",
        "Voxels with t > 6": change(truth.active_voxels(found) / before - 1),
        "With the true warps": change(truth.active_voxels(truth.warps) / before - 1),
    }


def least_jacobian(truth, found):
    """Within the brain, over all subjects. Simulated grids run along the RAS axes."""
    gradients = (np.gradient(field, *truth.grid.voxel_mm, axis=(0, 1, 2)) for field in found.values())
    return min(np.linalg.det(np.stack(own, axis=-1)[truth.mask] + np.eye(3)).min() for own in gradients)


def details(truth, found, inverses):
    """The warps' shape, and the control that shows whether any warp would have done."""
    fields, before = list(found.values()), truth.active_voxels(truth.unwarped())
    swapped = dict(zip(found, fields[1:] + fields[:1], strict=True))
    missed = [
        field[truth.mask, axis] + truth.pulled(inverses[subject][..., axis], field)
        for subject, field in found.items()
        for axis in range(3)
    ]
    return {
        "Voxels before": before,
        "With another person's warp": change(truth.active_voxels(swapped) / before - 1),
        "Warp, mm": f"{rms_mm(fields, truth.mask):.1f}",
        "Mean warp, mm": f"{rms_mm([np.mean(fields, axis=0)], truth.mask):.2f}",
        "Round trip, mm": f"{np.sqrt(3 * np.mean(np.square(missed))):.3f}",
        "Least Jacobian": f"{least_jacobian(truth, found):.2f}",
    }


def with_vessels_forced(truth):
    """Every component goes into the fit, the five vessels among them, and everyone is warped."""
    count = len(NETWORKS) + 5
    asked = {"n_components": count, "networks": range(1, count + 1), "regularization": 1}
    return studies.normalized(truth.root, truth.root.with_name(FORCED), contrast=studies.CONTRASTS, **asked)


def row(chosen, part, seed):
    name = "aligned" if part == FORCED else part
    title, changes = STUDIES[name]
    truth = studies.lifelike(chosen, name, seed, **changes)
    out = with_vessels_forced(truth) if part == FORCED else studies.by_default(truth)
    title += ", vessels forced into the fit" * (part == FORCED) + f", seed {seed}" * (chosen.seeds != [0])
    found, summary = studies.read_fields(out), studies.read_summary(out)
    gains = [network["gains"] for network in summary["networks"]]
    return {
        "Simulated study": title,
        **scores(truth, found),
        "Verdict": f"`{summary['verdict']}`",
        "Networks that gain": f"{sum(gains)} of {len(gains)}",
        **details(truth, found, studies.read_fields(out, "from")),
    }


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, [*STUDIES, FORCED], USUAL, seeds=[0], **studies.FULL_SIZE)
    rows = [row(chosen, part, seed) for part in chosen.only for seed in chosen.seeds]
    print(f"{chosen.subjects} subjects at {chosen.voxel_mm:g} mm")
    print_table(rows, HEADLINE)
    print_table(rows, [column for column in rows[0] if column not in HEADLINE[1:]])
