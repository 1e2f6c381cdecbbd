"""The verdict's interval, its rule and its control for blur; and the quality flags."""

import numpy as np
import pytest
from scipy import ndimage, stats

from bids_fnorm.analyses.verdict import rule as verdict
from bids_fnorm.analyses.verdict.smoothness import Smoothness
from bids_fnorm.statistics.quality import outlier_flags, subject_flags


def arms(rng, gains, shape):
    base = rng.uniform(0.3, 0.5, shape)
    return {arm: base + gains.get(arm, 0) + rng.normal(0, 0.002, shape) for arm in verdict.ARMS}


@pytest.mark.parametrize(("gaining", "expected"), [(6, "unchanged"), (9, "unchanged"), (13, "improved")])
def test_a_large_gain_in_a_few_networks_is_not_enough(rng, gaining, expected):
    word, sentence = verdict.judge(arms(rng, {"after": 0.2 * (np.arange(20) < gaining)}, (16, 20)))
    assert word == expected
    assert f"{gaining} of 20 networks gained" in sentence


@pytest.mark.parametrize(
    ("evoked", "expected"),
    [
        ({"after": -0.02}, "worse"),
        ({"after": 0.01, "blurred": 0.03}, "unchanged"),
        ({}, "improved"),
        ({"after": 0.02}, "improved"),
    ],
)
def test_evoked_responses_that_agree_less_forbid_improved(rng, evoked, expected):
    word, sentence = verdict.judge(arms(rng, {"after": 0.05}, (16, 20)), arms(rng, evoked, 16))
    assert word == expected
    assert "the others' went" in sentence and "evoked responses went" in sentence


@pytest.mark.parametrize(("gain", "expected"), [(0.0015, "unchanged"), (0.003, "improved")])
def test_a_sure_gain_that_may_be_negligible_is_not_praised(gain, expected):
    networks = {arm: np.full((16, 20), 0.4) for arm in verdict.ARMS}
    networks["after"] += gain + np.resize([0.001, -0.001], 16)[:, None]
    assert verdict.beyond_controls({arm: own.mean(axis=1) for arm, own in networks.items()}).low > 0
    assert verdict.judge(networks)[0] == expected


def test_agreement_is_the_mean_correlation_with_each_other_subject(rng):
    maps = stats.zscore(rng.standard_normal((5, 200, 2)) + rng.standard_normal((200, 2)), axis=1)
    expected = np.mean(
        [np.corrcoef(maps[0, :, c], other[:, c])[0, 1] for other in maps[1:] for c in range(2)]
    )
    assert verdict.agreement(maps[0].T, maps.sum(axis=0).T, 5).mean() == pytest.approx(expected)


def test_networks_agree_however_a_short_run_has_mixed_them(rng):
    networks = rng.standard_normal((3, 500))
    maps = stats.zscore(networks + rng.standard_normal((6, 3, 500)), axis=2)
    others = maps[1:].sum(axis=0)
    fitted = np.linalg.lstsq(maps[0].T, others.T, rcond=None)[0].T @ maps[0]
    expected = [np.corrcoef(pair)[0, 1] for pair in zip(fitted, others, strict=True)]
    mixed = stats.zscore((np.eye(3) + 0.5 * rng.standard_normal((3, 3))) @ maps[0], axis=1)
    assert verdict.network_agreement(mixed, others + mixed) == pytest.approx(expected, abs=0.01)


def test_the_interval_covers_although_pairs_share_subjects(rng):
    covered = naive = 0
    for _ in range(1000):
        own = rng.standard_normal(16)
        pairs = own[:, None] + own
        values = (pairs.sum(axis=1) - np.diag(pairs)) / 15
        found = verdict.interval(values)
        covered += found.low < 0 < found.high
        naive += stats.ttest_1samp(values, 0).pvalue > 0.05
    assert 930 < covered < 970
    assert naive < 800


@pytest.mark.parametrize(
    ("gains", "expected", "words"),
    [
        ({"after": 0.03}, "improved", "helped"),
        ({"after": 0.07, "blurred": 0.045}, "improved", "of which 0.02"),
        ({"after": -0.03}, "worse", "worse"),
        ({"after": 0.02, "blurred": 0.04}, "worse", "blur alone"),
        ({}, "unchanged", "no clear difference"),
        ({"after": 0.03, "blurred": 0.03}, "unchanged", "blurring"),
        ({"after": 0.03, "shared": 0.03}, "unchanged", "all share"),
        ({"after": 0.03, "swapped": 0.03}, "unchanged", "another subject's"),
    ],
)
def test_a_gain_that_a_control_explains_is_unchanged(rng, gains, expected, words):
    word, sentence = verdict.judge(arms(rng, gains, (16, 20)))
    assert word == expected
    assert words in sentence


def test_the_sentence_says_when_nobody_was_moved(rng):
    word, sentence = verdict.judge(dict.fromkeys(verdict.ARMS, rng.uniform(0.3, 0.5, (16, 4))))
    assert word == "unchanged" and "no warp was applied" in sentence


def test_smoothness_is_measured_and_matched(rng):
    mask, noise = np.ones((40, 40, 40), bool), rng.standard_normal((40, 40, 40, 2))
    sharp, blurry = (
        stats.zscore(ndimage.gaussian_filter(noise, (*[fwhm / 2.355 / 2] * 3, 0), mode="wrap")[mask])
        for fwhm in (6, 9)
    )
    smoothness = Smoothness(mask, np.full(3, 2.0))
    assert smoothness.fwhm_mm(sharp) == pytest.approx(6, rel=0.05)
    assert smoothness.fwhm_mm(stats.zscore(smoothness.blurred(sharp, blurry, 7))) == pytest.approx(
        7, rel=0.01
    )


def test_flags_mark_the_odd_one_out_alone(rng):
    fine = {"min_jacobian": 0.5, "reliability": 0.6, "mean_fd_mm": None, "rest_censored": 0}
    cohort = [
        fine | {"rest_volumes": 200, "rest_minutes": 5, "displacement_mm": d} for d in rng.normal(3, 0.2, 10)
    ]
    cohort[4] |= {"displacement_mm": 7, "min_jacobian": -0.1}
    flags = [
        subject_flags(one) + outlying for one, outlying in zip(cohort, outlier_flags(cohort), strict=True)
    ]
    assert flags.pop(4) == ["warp folds", "unusually large warp"]
    assert not any(flags)
