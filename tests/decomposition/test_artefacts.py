"""Networks and vessels with planted spectra, as scanners and filters leave them."""

import numpy as np
import pytest
from scipy import ndimage, signal, stats

from bids_fnorm.decomposition.artefacts import band_columns, judge_components
from bids_fnorm.decomposition.spectra import CENTRES_HZ, Spectra, noise_power
from bids_fnorm.decomposition.subject_maps import network_maps, paired_courses
from bids_fnorm.statistics.cleaning import equalize

SHAPE, NETWORKS, VESSELS = (14, 14, 14), 8, 3
MASK = np.ones(SHAPE, bool)


def sources(vessel_width=0.7):
    points = np.argwhere(MASK)
    centres = [*(3 + 7 * np.array(list(np.ndindex(2, 2, 2)))), (3, 7, 7), (10, 7, 6), (7, 3, 7)]
    widths = [1.8] * NETWORKS + [vessel_width] * VESSELS
    return np.array(
        [np.exp(-np.square(points - c).sum(1) / (2 * w**2)) for c, w in zip(centres, widths, strict=True)],
        "f4",
    ).T


def run(rng, maps, tr, pulse, low_pass=None, background=None):
    """As real ones do, networks have a spectrum that falls slowly, over a white floor."""
    volumes, rho = int(360 / tr), np.exp(-tr / 4)
    neural = stats.zscore(signal.lfilter([1], [1, -rho], rng.standard_normal((volumes, NETWORKS)), axis=0))
    neural += 0.4 * rng.standard_normal(neural.shape)
    beats = rng.standard_normal((volumes, VESSELS))
    if pulse != "white":
        hertz = rng.uniform(0.9, 1.3) if pulse == "heart" else pulse
        beats = 1.4 * np.sin(
            np.cumsum(2 * np.pi * hertz * tr + 0.1 * tr**0.5 * beats, axis=0) + rng.uniform(0, 7, VESSELS)
        )
    series = maps @ np.hstack([neural, 3 * beats]).T + rng.standard_normal((len(maps), volumes))
    if background is not None:
        slow = signal.lfilter([1], [1, -rho], rng.standard_normal((background.shape[1], volumes)))
        series += background @ stats.zscore(slow, axis=1)
    if low_pass:
        series = signal.sosfiltfilt(signal.butter(4, low_pass, fs=1 / tr, output="sos"), series)
    return equalize((series - series.mean(axis=1, keepdims=True)).astype("f4"))


def judged(rng, maps, tr, *kind):
    return judged_runs([run(rng, maps, tr, *kind) for _ in range(10)], maps, tr)


def judged_runs(runs, maps, tr):
    found = []
    for series in runs:
        volumes = np.arange(series.shape[1])
        noise = noise_power(series, MASK, volumes, tr)
        found.append(Spectra.of_run(paired_courses(series, maps, MASK), volumes, tr, noise))
    return judge_components(maps.T, Spectra.mean(found))


@pytest.mark.parametrize(
    "kind",
    [
        (0.5, "white"),
        (3, "white"),
        (0.5, "heart"),
        (2, "heart"),
        (3, "heart"),
        (2, 0.05),
        (2, "white", 0.1),
        (0.8, "white", 0.08),
    ],
    ids=str,
)
def test_vessels_are_told_from_networks(rng, kind):
    assert judged(rng, sources(), *kind)["artefact"].tolist() == [False] * NETWORKS + [True] * VESSELS


def test_the_spectrum_alone_tells_an_artefact_that_is_as_broad_as_a_network(rng):
    table = judged(rng, sources(vessel_width=1.8), 2, "white")
    assert table["artefact"].tolist() == [False] * NETWORKS + [True] * VESSELS
    bands = band_columns(table)
    assert max(bands.values()) < 0.25
    fast = table[[name for name, hertz in bands.items() if hertz > 0.1]].sum(axis=1)
    assert fast[NETWORKS:].to_numpy() == pytest.approx(15 / 24, abs=0.1)


@pytest.mark.parametrize("pulse", ["white", "heart"])
def test_a_vessel_is_not_made_slow_by_the_background_in_the_groups_map(rng, pulse):
    """A third of an ICA map's variance can be its members' own smooth, slow noise, all over the brain."""
    true = sources()
    smooth = ndimage.gaussian_filter(rng.standard_normal((10, *SHAPE, 10)), (0, 1, 1, 1, 0), mode="wrap")
    backgrounds = 0.3 * stats.zscore(smooth.reshape(10, -1, 10), axis=1)
    remainder = np.hstack(backgrounds) @ rng.standard_normal((100, NETWORKS + VESSELS))
    group = (stats.zscore(true) + 0.7 * stats.zscore(remainder)).astype("f4")
    table = judged_runs([run(rng, true, 2, pulse, background=own) for own in backgrounds], group, 2)
    assert table["artefact"].tolist() == [False] * NETWORKS + [True] * VESSELS
    assert table["slow"][NETWORKS:].max() < 0.25 * table["slow"][:NETWORKS].min()


def test_a_vessel_that_the_groups_map_misses_stays_out_of_the_networks(rng):
    """What would pull a warp is the ghost that lasts from run to run."""
    group = sources()
    own = group.copy()
    own[:, NETWORKS:] = np.roll(group[:, NETWORKS:].reshape(*SHAPE, -1), 1, axis=1).reshape(-1, VESSELS)
    runs, in_vessel = [run(rng, own, 2, "white") for _ in range(30)], own[:, NETWORKS:].max(axis=1) > 0.3
    plain, cleaned = (
        np.mean([network_maps(one, group, artefacts=marked)[in_vessel, :NETWORKS] for one in runs], axis=0)
        for marked in (None, np.arange(NETWORKS + VESSELS) >= NETWORKS)
    )
    assert np.linalg.norm(cleaned) < 0.6 * np.linalg.norm(plain)


def test_a_short_series_still_loses_its_strongest_vessel(rng):
    group, numbers = sources(), np.arange(NETWORKS + VESSELS)
    series = run(rng, group * (numbers <= NETWORKS), 2, "white")
    plain, one, all_three = (
        network_maps(series, group, volumes=9, artefacts=marked)
        for marked in (None, numbers == NETWORKS, numbers >= NETWORKS)
    )
    assert np.array_equal(all_three, one) and not np.allclose(one, plain)


def test_a_network_that_follows_unknown_blocks_is_no_artefact_but_a_vessel_at_their_rate_is(rng):
    volumes, found = np.arange(150), []
    for _ in range(12):
        courses = stats.zscore(
            signal.lfilter([1], [1, -0.7], rng.standard_normal((150, NETWORKS + VESSELS)), axis=0)
        )
        courses[:, [0, -1]] += 2 * np.sin(2 * np.pi * volumes / 20)[:, None]
        found.append(Spectra.of_run(np.stack([courses] * 2), volumes, 2, 1.0 * (CENTRES_HZ < 0.25)))
    table = judge_components(sources().T, Spectra.mean(found), eventless=True)
    assert table["artefact"].iloc[[0, -1]].tolist() == [False, True]
    assert judge_components(sources().T, Spectra.mean(found))["artefact"][0]
