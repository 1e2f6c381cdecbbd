"""How often the voxelwise tests reject when nothing is there: at the first level, and between two groups."""

import argparse

import harness
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import signal, stats

from bids_fnorm.statistics.design import build_design
from bids_fnorm.statistics.estimates import Mean, maps_of, weigh
from bids_fnorm.statistics.glm import fit_run
from bids_fnorm.statistics.group import fdr, two_sample

VOXELS, STUDIES = 2000, 400
# Patients, controls, the patients' SD over the controls', and covariates that go with the group.
GROUPS = [(20, 20, 1, 0), (15, 45, 1, 0), (15, 45, 2, 0), (15, 45, 2, 3), (15, 45, 0.5, 0), (8, 24, 2, 0)]


def slow(rng, decay, volumes, voxels=VOXELS):
    innovations = rng.standard_normal((volumes + 100, voxels))
    return signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], innovations, axis=0)[100:]


def made_up_z(rng, series, tr, kind, confounds, keep=None):
    """z of blocks or events that nobody saw."""
    times, length_s = tr * np.arange(len(series)), rng.uniform(10, 30)
    if kind == "blocks":
        onsets = np.arange(rng.uniform(0, 2 * length_s), times[-1], 2 * length_s)
    else:
        onsets, length_s = rng.uniform(0, times[-1], int(times[-1] / 10)), 1.0
    events = pd.DataFrame({"onset": onsets, "duration": length_s, "trial_type": "a"})
    fit = fit_run(series.T, build_design(events, times, confounds), keep)
    return maps_of(weigh(Mean(("run",), ({"a": 1},)), {"run": fit}), [fit])["z"]


def simulated_runs(rng):
    """Each kind of run's name, and a function that draws its series, TR, confounds and kept volumes."""

    def run(tr=0.7, volumes=400, decay=0.93, spread=0.0, breathing=0.0, moving=0.0, low_pass=False):
        series = slow(rng, 0, volumes) + slow(rng, decay, volumes) * rng.uniform(
            1 - spread, 1 + spread, VOXELS
        )
        series += breathing * np.sin(
            2 * np.pi * (0.3 * tr * np.arange(volumes)[:, None] + rng.random(VOXELS))
        )
        moved = np.repeat(rng.random(volumes // 5) < moving, 5)
        series[moved] += 10 * rng.standard_normal((moved.sum(), VOXELS))
        if low_pass:
            series = signal.sosfiltfilt(signal.butter(2, 0.08, fs=1 / tr, output="sos"), series, axis=0)
        return series, tr, slow(rng, 0.9, volumes, 8), ~moved

    return {
        "white plus slow, 0.7 s": run,
        "with breathing": lambda: run(breathing=1.5),
        "with 30% censored for motion": lambda: run(moving=0.3),
        "slow part differs by voxel, 2 s": lambda: run(2.0, 150, 0.75, spread=1.0),
        "low-pass filtered, 2 s": lambda: run(2.0, 200, 0.75, low_pass=True),
    }


def real_run():
    stem = harness.SHARED / "data/head/sub-01/func/sub-01_task-oneback"
    volumes = np.asarray(nib.load(f"{stem}_bold.nii.gz").dataobj)
    series = volumes[volumes[..., 0] > 2 * volumes[..., 0].mean()][::20].T.astype("f4")
    seen = build_design(pd.read_csv(f"{stem}_events.tsv", sep="\t"), 2.0 * np.arange(len(series)), None, None)
    return series, 2.0, seen.matrix[:, :-1], None


def first_level():
    rng, rows, real = np.random.default_rng(0), [], real_run()
    for name, draw in {**simulated_runs(rng), "a real run, 2 s": lambda: real}.items():
        for kind in ("blocks", "events"):
            runs = (draw() for _ in range(30))
            z = np.array([made_up_z(rng, series, tr, kind, *others) for series, tr, *others in runs])
            rows.append(
                {"noise": name, "design": kind, "sd": z.std(), "percent": 50 * np.mean(np.abs(z) > 3)}
            )
    print("SD of z, and voxels beyond 3 in one tail (0.135% is right)", pd.DataFrame(rows).round(3), sep="\n")


def groups():
    rng, rows = np.random.default_rng(0), []
    for patients, controls, sd, columns in GROUPS:
        first, name = (
            np.arange(patients + controls) < patients,
            f"{patients} v {controls}, SD {sd}, {columns} covariates",
        )
        for _ in range(STUDIES):
            covariates = rng.standard_normal((len(first), columns)) + 0.5 * first[:, None]
            maps = np.where(first, sd, 1)[:, None] * rng.standard_normal((len(first), VOXELS))
            tests = {"ours": two_sample(maps + covariates.sum(1, keepdims=True), first, covariates).p}
            if not columns:
                for test, pooled in {"Welch": False, "pooled": True}.items():
                    tests[test] = stats.ttest_ind(maps[first], maps[~first], equal_var=pooled).pvalue
            rows += [
                {"groups": name, "test": test, "voxels": np.mean(p < 0.05), "studies": fdr(p).min() <= 0.05}
                for test, p in tests.items()
            ]
    print(f"Share of voxels with p < 0.05, and of {STUDIES} studies with any discovery at q <= 0.05")
    print(pd.DataFrame(rows).groupby(["groups", "test"], sort=False).mean().round(3))


if __name__ == "__main__":
    parts = {"first-level": first_level, "groups": groups}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()
