from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from run_means import contrast, weighting
from scipy import stats
from scipy.signal import lfilter

from bids_fnorm.errors import DataError
from bids_fnorm.statistics import glm, serial_noise
from bids_fnorm.statistics.design import build_design
from bids_fnorm.statistics.estimates import maps_of
from bids_fnorm.statistics.glm import fit_run
from bids_fnorm.statistics.units import peak_factors

TIMES = 1.0 + 2.0 * np.arange(150)


def events(delay=0.0, duration=1.0):
    onsets = 10 + np.cumsum(np.random.default_rng(1).uniform(8, 16, 20))
    return pd.DataFrame({"onset": onsets + delay, "duration": duration, "trial_type": ["a", "b"] * 10})


def noise(rng, voxels=50, rho=0.4):
    return lfilter([1], [1, -rho], rng.standard_normal((len(TIMES), voxels)), axis=0)


@pytest.mark.parametrize("hrf", ["spm", "glover"])
def test_design_matches_nilearn(hrf):
    from nilearn.glm.first_level import make_first_level_design_matrix

    table = events(duration=4.0)
    theirs = make_first_level_design_matrix(TIMES, table, hrf, high_pass=1 / 128, oversampling=500)
    ours = build_design(table, TIMES, hrf=hrf)
    assert list(ours.conditions) == list(theirs.columns[: len(ours.conditions)])
    np.testing.assert_allclose(ours.matrix, theirs, atol=0.005)


def test_zero_duration_has_unit_area():
    instant = build_design(events(duration=0.0), TIMES).matrix[:, 0]
    brief = build_design(events(-0.05, duration=0.1), TIMES).matrix[:, 0]
    np.testing.assert_allclose(instant, brief / 0.1, atol=1e-3)


@pytest.fixture
def model_trusted(monkeypatch):
    """Variances as the noise model alone gives them, which is what other tools compute."""
    monkeypatch.setattr(serial_noise, "_MODEL_DOF", 1e15)


@pytest.mark.filterwarnings("ignore")
def test_haxby_matches_nilearn_given_its_noise_model_and_weights(shared, model_trusted, monkeypatch):
    from nilearn.glm.first_level import FirstLevelModel

    monkeypatch.setattr(glm, "choose_models", lambda power, _: np.full(len(power), serial_noise.WHITE))
    images = [nib.load(shared / f"data/haxby/run-{n:02d}_bold.nii.gz") for n in range(1, 5)]
    tables = [pd.read_csv(shared / f"data/haxby/run-{n:02d}_events.tsv", sep="\t") for n in range(1, 5)]
    mask = images[0].get_fdata().mean(-1) > 500
    model = FirstLevelModel(
        t_r=2.5,
        noise_model="ols",
        slice_time_ref=0.5,
        hrf_model="spm",
        high_pass=1 / 128,
        mask_img=nib.Nifti1Image(mask.astype("u1"), images[0].affine),
    ).fit(images, tables)
    theirs = model.compute_contrast(["face - house"] * 4, output_type="all")
    fits = [
        fit_run(image.get_fdata(dtype="f4")[mask], build_design(table, 2.5 * (np.arange(121) + 0.5)))
        for image, table in zip(images, tables, strict=True)
    ]
    equal = replace(weighting(fits, {"face": 1, "house": -1}), shares=dict.fromkeys(range(4), 0.25))
    ours = maps_of(equal, fits)
    pairs = {"effect_size": "effect", "effect_variance": "variance", "stat": "t", "z_score": "z"}
    for name, stat in pairs.items():
        expected = theirs[name].get_fdata()[mask]
        assert np.linalg.norm(ours[stat] - expected) < 0.02 * np.linalg.norm(expected), name


def test_censoring_is_generalized_least_squares_on_the_kept_volumes(rng, model_trusted):
    import scipy.linalg

    design = build_design(events(), TIMES, rng.standard_normal((150, 3)))
    keep = rng.random(150) > 0.2
    series = noise(rng, 5) + design.matrix[:, :1]
    series[~keep] = 1e6
    fit = fit_run(series.T, design, keep)
    ours = contrast([fit], {"a": 1})
    x, kept = design.matrix[keep], np.flatnonzero(keep)
    for voxel, y in enumerate(series[keep].T):
        share, decay = serial_noise.MODELS[fit.models[fit.bins[voxel]]]
        assert 0.15 < share * decay < 0.65
        correlation = share * decay ** np.abs(kept[:, None] - kept) + (1 - share) * np.eye(len(kept))
        root = scipy.linalg.cholesky(correlation, lower=True)
        white = np.linalg.solve(root, x)
        beta, squares, *_ = np.linalg.lstsq(white, np.linalg.solve(root, y), rcond=None)
        variance = squares[0] / fit.dof * np.linalg.inv(white.T @ white)[0, 0]
        np.testing.assert_allclose([ours.effect[voxel], ours.variance[voxel]], [beta[0], variance], rtol=1e-3)


def test_large_intensities_lose_no_accuracy_and_centred_data_are_not_scaled(rng):
    design = build_design(events(), TIMES)
    raw = (noise(rng) + 5 * design.matrix[:, :1] + 30000).astype("f4")
    means = raw.mean(0, dtype=float)
    scaled, centred = fit_run(raw.T, design), fit_run((raw - means).T, design)
    assert scaled.percent and not centred.percent
    np.testing.assert_allclose(scaled.betas * means / 100, centred.betas, atol=1e-4)
    with pytest.raises(DataError, match="different units"):
        contrast([scaled, centred], {"a": 1})


def test_dead_voxels_give_zeros_and_do_not_dilute_other_runs(rng):
    design = build_design(events(), TIMES)
    whole = 1000 + noise(rng)
    holed = whole.copy()
    holed[:, 0], holed[:, 1], holed[7, 2], holed[9, 3] = 0, 1000.1, np.nan, np.inf
    fits = [fit_run(holed.T, design), fit_run(whole.T, design)]
    maps = contrast(fits[:1], {"a": 1})
    for values in (maps.effect, maps.variance, maps.t, maps.z, maps.amplitude):
        assert not values[:4].any() and np.isfinite(values).all() and values[4:].all()
    both, betas = contrast(fits, {"a": 1}), np.array([fit.betas[0] for fit in fits])
    np.testing.assert_allclose(both.effect[:4], betas[1, :4], atol=1e-5)
    np.testing.assert_allclose(both.effect[4:], list(both.shares.values()) @ betas[:, 4:], atol=1e-5)


def test_runs_that_cannot_estimate_a_contrast_are_left_out(rng):
    table, series = events(), noise(rng)
    only_a = table[table.trial_type == "a"]
    late = pd.concat([only_a, pd.DataFrame({"onset": [298.0], "duration": 1.0, "trial_type": "b"})])
    twins = pd.concat([only_a, only_a.assign(trial_type="b")])
    fits = [fit_run(series.T, build_design(each, TIMES)) for each in (only_a, late, twins, table)]
    assert tuple(contrast(fits, {"a": 1, "b": -1}).shares) == (3,)
    assert tuple(contrast(fits, {"a": 1, "b": 0}).shares) == (0, 1, 3)
    assert tuple(contrast(fits, {"a": 1, "b": 1}).shares) == (2, 3)
    assert weighting(fits[:3], {"b": 1}) is None
    assert not hasattr(contrast(fits[2:3], {"a": 1, "b": 1}), "amplitude")


def test_a_run_that_barely_sees_a_condition_barely_counts(rng):
    table = events()
    late = pd.concat([table[table.trial_type == "a"], table[1:2].assign(onset=296.0)])
    designs = [build_design(each, TIMES) for each in (table, late)]
    fits = [fit_run((noise(rng, 2000) + 5 * design.matrix[:, 1:2]).T, design) for design in designs]
    alone, both = contrast(fits[:1], {"b": 1}), contrast(fits, {"b": 1})
    assert tuple(both.shares) == (0, 1) and both.shares[1] < 0.05
    assert both.t.mean() >= alone.t.mean() > 2.5
    assert both.effect.mean() == pytest.approx(5, rel=0.02)
    assert np.corrcoef(both.amplitude, alone.amplitude)[0, 1] > 0.9


def test_weights_follow_the_noise_and_not_a_voxels_own_response(rng):
    """The response is late and differs between runs, so a voxel's misfit grows with its effect."""
    design, response = build_design(events(), TIMES), build_design(events(2.0), TIMES).matrix[:, :1]
    sizes = np.zeros((2, 3000))
    sizes[:, :600] = rng.uniform(0, 60, (2, 600))
    fits = [
        fit_run((sd * noise(rng, 3000) + response * size).T, design)
        for sd, size in zip((1, 2), sizes, strict=True)
    ]
    both = contrast(fits, {"a": 1})
    assert both.shares[0] == pytest.approx(0.8, abs=0.02)
    assert both.effect[:600].mean() == pytest.approx(np.mean([fit.betas[0, :600] for fit in fits]), rel=0.04)
    assert both.z[600:].std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(("duration", "factor"), [(0.0, 0.21), (0.2, 0.042), (30.0, 1.14)])
def test_the_factor_turns_an_effect_into_the_height_of_a_response(rng, duration, factor):
    from nilearn.glm.first_level import compute_regressor

    times, onsets = 0.5 * np.arange(600), np.arange(10.0, 250, 70)
    shape = compute_regressor([onsets, np.full(4, duration), np.ones(4)], "spm", times)[0]
    series = 1000 * (1 + 0.01 * shape / shape.max()) + 0.01 * rng.standard_normal((600, 5))
    table = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": "a"})
    found = peak_factors(table, "spm")["a"]
    assert found == pytest.approx(factor, rel=0.01)
    assert fit_run(series.T, build_design(table, times)).betas.mean() * found == pytest.approx(1, rel=0.02)


def test_too_few_volumes_are_refused(rng):
    with pytest.raises(DataError, match="too few"):
        fit_run(noise(rng).T, build_design(events(), TIMES), np.arange(150) % 30 == 0)


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("delay", [-1.0, 0.0, 1.5])
def test_amplitude_survives_a_delay(rng, delay, derivatives):
    series = build_design(events(delay), TIMES).matrix[:, :2] @ [[3], [-1]] + 0.002 * noise(rng)
    fits = [fit_run(series.T, build_design(events(), TIMES, derivatives=derivatives))]
    found = contrast(fits, {"a": 1, "b": -1})
    corrected, plain = found.amplitude.mean(), found.effect.mean()
    assert corrected == pytest.approx(4, rel=0.04)
    assert not delay or abs(plain - 4) > 1.5 * abs(corrected - 4)


def test_z_from_the_table_is_scipys(rng):
    design = build_design(events(), TIMES)
    fit = fit_run((noise(rng, 6000) + np.linspace(-8, 8, 6000) * design.matrix[:, :1]).T, design)
    found = contrast([fit], {"a": 1})
    expected = np.sign(found.t) * stats.norm.isf(stats.t.sf(np.abs(found.t.astype(float)), fit.dof))
    assert np.ptp(found.z) > 10
    np.testing.assert_allclose(found.z, expected, atol=1e-4)


@pytest.mark.parametrize("volumes", [40, 149, 150, 601])
def test_each_voxel_takes_the_model_nearest_to_its_posterior_mean_spectrum(rng, volumes):
    bands = serial_noise.Bands(np.arange(volumes), np.full((volumes, 1), volumes**-0.5))
    truth = bands.expected[rng.integers(len(bands.expected), size=500)]
    power = truth * rng.chisquare(bands.counts, truth.shape)
    spectra = bands.expected / np.exp(np.log(bands.expected) @ bands.counts / (volumes - 1))[:, None]
    logs = -(volumes - 1) / 2 * np.log(power @ (1 / spectra.T))
    likelihoods, prior = np.exp(logs - logs.max(1, keepdims=True)), np.ones(len(spectra))
    for _ in range(30):
        prior = (likelihoods * prior / (likelihoods @ prior)[:, None]).sum(0) + 1 / len(prior)
    misfit = (likelihoods * prior) @ spectra * bands.counts @ (1 / spectra.T)
    chosen = serial_noise.choose_models(power.astype("f4"), bands)
    np.testing.assert_allclose(misfit[np.arange(500), chosen], misfit.min(1), rtol=2e-6)
