"""First-level z on noise alone must be standard normal, whatever the noise's spectrum."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from run_means import contrast
from scipy import signal

from bids_fnorm.statistics.design import build_design
from bids_fnorm.statistics.glm import fit_run

SHAPE = (400, 6000)


def blocks(times, length_s=20.0, start_s=10.0, confounds=None):
    onsets = np.arange(start_s, times[-1] - length_s, 2 * length_s)
    return build_design(
        pd.DataFrame({"onset": onsets, "duration": length_s, "trial_type": "a"}), times, confounds
    )


def slow(rng, decay, shape=SHAPE):
    innovations = rng.standard_normal((shape[0] + 100, shape[1]))
    return signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], innovations, axis=0)[100:]


@pytest.mark.parametrize("kind", ["white", "slow", "slow and censored", "breathing"])
def test_z_is_standard_normal_at_a_short_repetition_time(rng, kind):
    times = 0.7 * np.arange(SHAPE[0])
    series = rng.standard_normal(SHAPE) + (kind != "white") * slow(rng, 0.93)
    if kind == "breathing":
        series += 1.5 * np.sin(2 * np.pi * 0.3 * times[:, None] + rng.uniform(0, 2 * np.pi, SHAPE[1]))
    keep = rng.random(SHAPE[0]) > 0.25 * ("censored" in kind)
    fit = fit_run(series.T, blocks(times, confounds=slow(rng, 0.9, (SHAPE[0], 8))), keep)
    z = contrast([fit], {"a": 1}).z
    assert not fit.low_passed
    assert z.std() == pytest.approx(1, abs=0.05)
    assert np.mean(np.abs(z) > 3) < 2 * 0.0027


def test_a_low_passed_run_is_not_whitened_and_keeps_its_effect(rng):
    design, sections = blocks(2.0 * np.arange(SHAPE[0])), signal.butter(2, 0.08, fs=0.5, output="sos")
    series = signal.sosfiltfilt(sections, slow(rng, 0.3) + design.matrix[:, :1], axis=0)
    fit = fit_run(series.T, design, rng.random(SHAPE[0]) > 0.05)
    found = contrast([fit], {"a": 1})
    assert fit.low_passed and found.effect.mean() == pytest.approx(1, abs=0.03)
    assert np.sqrt(found.variance.mean()) == pytest.approx(found.effect.std(), rel=0.07)


def test_made_up_blocks_find_nothing_in_a_real_run(shared, rng):
    stem = shared / "data/head/sub-01/func/sub-01_task-oneback"
    volumes, times = np.asarray(nib.load(f"{stem}_bold.nii.gz").dataobj), 2.0 * np.arange(156)
    series = volumes[volumes[..., 0] > 2 * volumes[..., 0].mean()][::30].T.astype("f4")
    real = build_design(pd.read_csv(f"{stem}_events.tsv", sep="\t"), times, high_pass_s=None).matrix[:, :-1]
    designs = [blocks(times, rng.uniform(10, 30), rng.uniform(0, 40), real) for _ in range(15)]
    z = np.array([contrast([fit_run(series.T, design)], {"a": 1}).z for design in designs])
    assert z.std() == pytest.approx(1, abs=0.06)
    assert np.mean(np.abs(z) > 3) < 1.6 * 0.0027
