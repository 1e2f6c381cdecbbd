"""False positives after warping: many small simulated studies with nothing to find, through both levels."""

from pathlib import Path

import studies
from printing import print_table

# isort: split
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from bids_fnorm import Warp, resample
from bids_fnorm.registration.resample import extended
from bids_fnorm.simulation.activity import RESPONSES
from bids_fnorm.simulation.networks import NETWORKS
from bids_fnorm.simulation.study import write_study
from bids_fnorm.smoothing import smooth

SUBJECTS, LEVEL = 8, 0.05
REST_VOLUMES = {"no-rest": 0, "rest": 150}
# The contrast and the file's group label, for each test.
TESTS = {
    "One sample, no response": ("sham", ""),
    "Two groups, no response": ("sham", "_group-controlMinusPatient"),
    "Two groups, equal responses": ("target", "_group-controlMinusPatient"),
}


def one_study(folder: Path, seed: int, rest_volumes: int) -> dict:
    """The groups are alike, and the condition "sham" evokes nothing. Every study is really warped."""
    truth = write_study(
        folder / "bids",
        SUBJECTS,
        seed,
        10,
        rest_volumes=rest_volumes,
        task_volumes=160,
        group_effect=0,
        latency_s=1.5,
    )
    rng = np.random.default_rng(seed)
    for path in sorted((folder / "bids").glob("sub-*/func/*oddball*_events.tsv")):
        events = pd.read_csv(path, sep="\t")
        sham = pd.DataFrame(
            {"onset": rng.uniform(0, events["onset"].max(), 12), "duration": 1, "trial_type": "sham"}
        )
        pd.concat([events, sham]).sort_values("onset").to_csv(path, sep="\t", index=False)
    asked = {"task": ("oddball",), "contrast": ("sham=sham", "target=target")}
    out = studies.normalized(folder / "bids", folder / "out", n_components=14, regularization=1, **asked)

    mask, rows = nib.load(out / "group/desc-analysis_mask.nii.gz").get_fdata() > 0, []
    for test, (contrast, group) in TESTS.items():
        for arm in ("before", "after"):
            stem = f"{out}/group/{'glm/' * bool(group)}task-oddball_contrast-{contrast}{group}_desc-{arm}"
            t, q = (nib.load(f"{stem}_stat-{stat}_statmap.nii.gz").get_fdata()[mask] for stat in "tq")
            dof = nib.load(f"{stem}_stat-dof_statmap.nii.gz").get_fdata()[mask] if group else SUBJECTS - 1
            voxels = np.mean(2 * stats.t.sf(np.abs(t), dof) < LEVEL)
            rows.append({"test": test, "arm": arm, "voxels": voxels, "studies": float((q <= LEVEL).any())})
    return {"tests": rows, "response": true_response(out, truth, mask)}


def true_response(out: Path, truth, mask: np.ndarray) -> list[dict]:
    """The response to targets with no warp, with ours and with the true ones: where it is, and beside it."""
    sizes = [RESPONSES["oddball"]["target"].get(name, 0) for name in NETWORKS]
    planted = smooth(truth.networks @ sizes, 6, truth.grid.voxel_mm)[mask]
    within = planted > 0.5 * planted.max()
    beside = (planted < 0.005 * planted.max()) & (planted > 1e-5 * planted.max())
    maps: dict[str, list] = {"before": [], "after": [], "true": []}
    for subject, field in truth.warps.items():
        stem = f"{out}/sub-{subject}/func/sub-{subject}_task-oddball_contrast-target_desc"
        for arm in ("before", "after"):
            maps[arm].append(nib.load(f"{stem}-{arm}_stat-effect_statmap.nii.gz").get_fdata(dtype="f4")[mask])
        before = extended(maps["before"][-1][:, None], mask, truth.grid)
        maps["true"].append(resample(before, truth.grid, truth.grid, Warp(truth.grid, field))[mask, 0])
    rows = []
    for arm, own in maps.items():
        test = stats.ttest_1samp(own, 0, alternative="greater")
        inside = {"effect": np.mean(own, axis=0)[within].mean(), "t": test.statistic[within].mean()}
        rows.append({"arm": arm, **inside, "beside": np.mean(test.pvalue[beside] < LEVEL)})
    return rows


def print_tests(table: pd.DataFrame) -> None:
    groups = table.groupby(["test", "arm"])
    mean, errors = groups.mean(), groups.sem().max()
    print_table(
        {
            "Test": test,
            f"Voxels with p < {LEVEL}, before": f"{mean['voxels'][test, 'before']:.1%}",
            "Voxels, after": f"{mean['voxels'][test, 'after']:.1%}",
            f"Studies with a discovery at q = {LEVEL}, before": f"{mean['studies'][test, 'before']:.0%}",
            "Studies, after": f"{mean['studies'][test, 'after']:.0%}",
        }
        for test in TESTS
    )
    print(
        f"Standard errors are at most {errors['voxels']:.1%} for voxels and {errors['studies']:.0%} for studies."
    )


def print_response(table: pd.DataFrame) -> None:
    mean = table.groupby("arm").mean()
    arms = {"before": "No warp", "after": "Our warps", "true": "The true warps"}
    measures = {
        "effect": ("Mean effect within it", ".2f"),
        "t": ("Mean t within it", ".1f"),
        "beside": (f"Voxels beside it with one-sided p < {LEVEL}", ".1%"),
    }
    print_table(
        {"A true response, in the same studies": title}
        | {column: format(mean[measure][arm], spec) for arm, column in arms.items()}
        for measure, (title, spec) in measures.items()
    )


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, list(REST_VOLUMES), ["no-rest"], studies=100)
    for part in chosen.only:
        found = [
            studies.once(chosen.work / f"null-{part}/{seed}", one_study, seed, REST_VOLUMES[part])
            for seed in range(chosen.studies)
        ]
        print(f"{len(found)} studies, {part}")
        print_tests(pd.DataFrame(row for one in found for row in one["tests"]))
        print_response(pd.DataFrame(row for one in found for row in one["response"]))
