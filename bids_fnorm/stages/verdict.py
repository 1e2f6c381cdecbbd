"""The verdict, from runs that no warp or template has seen."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.correlation import standardized_columns
from bids_fnorm.dataset import names
from bids_fnorm.dataset.files import read_arrays, write_arrays
from bids_fnorm.dataset.images import read_image, read_mask
from bids_fnorm.grid import voxel_indices
from bids_fnorm.registration import kernels
from bids_fnorm.registration.resample import extended, sample, spline_coefficients
from bids_fnorm.registration.warp import Warp
from bids_fnorm.smoothing import smooth_within
from bids_fnorm.stages.cohort import Cohort
from bids_fnorm.stages.plan import Context
from bids_fnorm.stages.quality import write_mean_warps, write_quality
from bids_fnorm.stages.warps import read_warp
from bids_fnorm.stages.workers import Workers
from bids_fnorm.statistics import verdict
from bids_fnorm.statistics.smoothness import Smoothness

_STEPS_AN_SD = 256  # of the 16-bit copies that wait on disk for the totals


@dataclass(frozen=True)
class _Case:
    """A ``subject``, their ``tasks``, and the ``other`` whose warp is their control."""

    subject: str
    tasks: list[str]
    other: str


def judge_warps(context: Context, cohort: Cohort, workers: Workers) -> dict[str, Any]:
    """Write the tables of agreement and quality, and return the verdict's part of the summary."""
    subjects = [subject for subject in cohort.subjects if cohort.tasks_of(subject)]
    shared_mm = write_mean_warps(context, cohort)
    result: dict[str, Any] = {"mean_warp_mm": Warp(cohort.grid, shared_mm).rms_mm(cohort.mask)}
    if len(subjects) < verdict.MIN_SUBJECTS:
        write_quality(cohort, {})
        why = (
            f"it takes {verdict.MIN_SUBJECTS} subjects with a run besides rest, and there are {len(subjects)}"
        )
        return result | {
            "verdict": "untested",
            "sentence": f"Whether normalization helped is untested: {why}.",
        }

    cases = {s: _Case(s, cohort.tasks_of(s), subjects[index - 1]) for index, s in enumerate(subjects)}
    folder = context.records.work / "verdict"
    write_arrays(folder / "cohort.npz", mask=cohort.mask, shared_mm=shared_mm)
    totals: np.ndarray = np.zeros(1, np.float32)
    widths = []
    for subject, fwhm_mm in workers.each(
        "Scoring held-out runs", _arms, {s: (context, cases[s], folder) for s in subjects}
    ):
        totals = totals + _scored_maps(folder, subject)
        widths.append(fwhm_mm)
    scores = []
    for subject in subjects:
        maps = _scored_maps(folder, subject)
        scores.append(
            [verdict.agreement(own, total, len(subjects)) for own, total in zip(maps, totals, strict=True)]
        )
        (folder / f"{subject}.npz").unlink()
    (folder / "cohort.npz").unlink()

    agreements = dict(zip(verdict.ARMS, np.transpose(scores), strict=True))
    smoothness = dict(zip(verdict.ARMS, np.transpose(widths), strict=True))
    table = pd.DataFrame({"participant_id": [f"sub-{s}" for s in subjects]} | agreements)
    table = table.assign(**{f"fwhm_{arm}_mm": values for arm, values in smoothness.items()})
    about = "Mean correlation of held-out networks with each other subject's, and the maps' smoothness, in each arm"
    cohort.write_table(
        table,
        {"Description": about, **{arm: {"Description": text} for arm, text in verdict.ARMS.items()}},
        "agreement",
    )
    gains = agreements["after"] - agreements["before"]
    write_quality(cohort, dict(zip(subjects, gains, strict=True)))
    word, sentence = verdict.judge(agreements)
    arms = {
        arm: {
            "agreement": values.mean(),
            "gain": asdict(verdict.interval(values - agreements["before"])),
            "fwhm_mm": smoothness[arm].mean(),
        }
        for arm, values in agreements.items()
    }
    effect = {"measure": "mean correlation between subjects' held-out networks", **arms["after"]["gain"]}
    effect |= {"subjects": len(subjects), "subjects_improved": int((gains > 1e-6).sum())}
    effect["beyond_controls"] = asdict(verdict.beyond_controls(agreements))
    return result | {"verdict": word, "sentence": sentence, "effect": effect, "arms": arms}


def _scored_maps(folder: Path, subject: str) -> np.ndarray:
    """What ``_arms`` kept, (arms, V, C)."""
    return read_arrays(folder / f"{subject}.npz")["maps"] * np.float32(1 / _STEPS_AN_SD)


def _arms(context: Context, case: _Case, folder: Path) -> list[float]:
    """Keep a subject's standardized held-out maps in each arm, and return their smoothness."""
    grid, out, cohort = context.grid, context.records.out, read_arrays(folder / "cohort.npz")
    mask, voxels = cohort["mask"], np.argwhere(cohort["mask"]).astype(np.float32)
    maps = np.zeros(1, np.float32)
    for task in case.tasks:
        own = read_mask(names.analysis_mask(out, case.subject, task))[0]
        volumes = read_image(names.held_out_networks(out, case.subject, task))[0].reshape(*grid.shape, -1)
        maps = maps + extended(volumes[own], own, grid)
    splines = spline_coefficients(maps)
    warps = {
        "before": Warp.identity(grid),
        "after": read_warp(context, case.subject),
        "swapped": read_warp(context, case.other),
        "shared": Warp(grid, cohort["shared_mm"]),
    }

    def scored(values: np.ndarray) -> np.ndarray:
        return standardized_columns(
            smooth_within(values, mask, context.settings.smoothing_fwhm or 0, grid.voxel_mm)
        )

    arms = {
        arm: scored(kernels.cubic(splines, voxels + warp.in_voxels()[mask])) for arm, warp in warps.items()
    }
    # Half a voxel there and back blurs as a warp's interpolation does, and moves nothing.
    between = kernels.cubic(splines, voxel_indices(grid.shape).reshape(-1, 3) + 0.5).reshape(splines.shape)
    blurry, smoothness = scored(sample(between, voxels - 0.5)), Smoothness(mask, grid.voxel_mm)
    arms["blurred"] = standardized_columns(
        smoothness.blurred(arms["before"], blurry, smoothness.fwhm_mm(arms["after"]))
    )
    stack = np.stack([arms[arm] for arm in verdict.ARMS])
    stored = np.rint(np.clip(stack * _STEPS_AN_SD, -32767, 32767)).astype(np.int16)
    write_arrays(folder / f"{case.subject}.npz", maps=stored)
    return [smoothness.fwhm_mm(values) for values in stack]
