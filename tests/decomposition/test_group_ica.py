import tracemalloc

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from bids_fnorm.decomposition.backreconstruction import back_reconstruct, from_references
from bids_fnorm.decomposition.icasso import GroupICA, cluster_runs, group_ica
from bids_fnorm.decomposition.infomax import infomax
from bids_fnorm.decomposition.order import description_lengths, mdl_order
from bids_fnorm.decomposition.pca import group_pca, reduce_series
from bids_fnorm.errors import DataError


def cross_correlation(first, second):
    return np.corrcoef(first, second)[: len(first), len(first) :]


def matched(first, second):
    r = cross_correlation(first, second)
    return r[linear_sum_assignment(np.abs(r), maximize=True)]


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module")
def gift(shared):
    return {**np.load(shared / "reference/gift_inputs.npz"), **np.load(shared / "reference/gift_outputs.npz")}


@pytest.fixture(scope="module")
def reductions(gift):
    return [reduce_series(series, 10) for series in gift["X"]]


@pytest.fixture(scope="module")
def pca(reductions):
    return group_pca(lambda subject: reductions[subject].whitened, 4, 5)


@pytest.fixture(scope="module")
def gifts_ica(gift, pca):
    """GIFT's own maps, expressed in our principal components."""
    return GroupICA(gift["S"], np.linalg.lstsq(pca.whitened.T, gift["S"].T, rcond=None)[0].T, np.ones(5))


def test_both_pcas_match_gift(gift, reductions, pca):
    found = [reduction.eigenvalues[::-1] for reduction in reductions]
    np.testing.assert_allclose(found, gift["subject_eigenvalues"], rtol=1e-3)
    np.testing.assert_allclose(pca.eigenvalues[::-1], gift["group_eigenvalues"], rtol=1e-4)
    assert np.abs(matched(pca.whitened, gift["Z"])).min() > 0.9999
    np.testing.assert_allclose(np.cov(pca.whitened), np.eye(5), atol=1e-4)


def test_group_maps_and_their_signs_match_gift(gift, pca):
    ica = group_ica(pca.whitened, 10, 0)
    assert matched(ica.maps, gift["S"]).min() > 0.9999
    np.testing.assert_allclose(ica.unmixing @ pca.whitened, ica.maps, atol=1e-4)
    # Where every run agrees, Iq falls short of 1 only by a map's mean correlation with the others.
    np.testing.assert_allclose(ica.iq, 1 - (np.abs(np.corrcoef(ica.maps)).sum(1) - 1) / 4, atol=0.005)


def test_clustering_of_gifts_runs_gives_its_iq(gift):
    clusters = cluster_runs(gift["icasso_W_all"].astype(float).reshape(10, 5, 5))
    np.testing.assert_allclose(np.sort(clusters.iq), np.sort(gift["icasso_Iq"]), atol=1e-5)
    np.testing.assert_allclose(clusters.run_scores, gift["icasso_run_score"], atol=1e-5)


@pytest.mark.parametrize("method", ["gica3", "gica"])
def test_back_reconstruction_matches_gift(gift, reductions, pca, gifts_ica, method):
    for subject, reduction in enumerate(reductions):
        maps, courses = back_reconstruct(method, reduction, pca, gifts_ica)
        assert relative_error(maps, gift[f"{method}_maps"][subject]) < 1e-3
        assert relative_error(courses, gift[f"{method}_tc"][subject]) < 1e-3


@pytest.mark.parametrize(
    ("method", "name", "tolerance"),
    [("dual-regression", "dualreg", 1e-4), ("gig-ica", "gigica", 1e-2)],
)
def test_reference_methods_match_gift(gift, pca, gifts_ica, method, name, tolerance):
    for subject, series in enumerate(gift["X"]):
        reduced = back_reconstruct(method, reduce_series(series, 40), pca, gifts_ica)
        for maps, courses in (
            from_references(method, reduce_series(series, len(series)), gift["S"]),
            reduced,
        ):
            assert relative_error(maps, gift[f"{name}_maps"][subject]) < tolerance
            assert relative_error(courses, gift[f"{name}_tc"][subject]) < tolerance


@pytest.mark.parametrize("method", ["gica3", "gica", "dual-regression", "gig-ica"])
def test_a_subject_outside_the_group_gets_its_own_maps(gift, reductions, method):
    pca = group_pca(lambda subject: reductions[subject].whitened, 3, 5)
    ica = group_ica(pca.whitened, 1, 0)
    maps, courses = back_reconstruct(method, reductions[3], pca, ica)
    assert matched(maps, gift["true_maps"][3]).min() > matched(ica.maps, gift["true_maps"][3]).min()
    assert matched(courses.T, gift["true_tc"][3].T).min() > 0.95
    assert np.isnan(ica.iq).all()


def subject_loader(voxels=3000):
    networks = np.random.default_rng(0).laplace(size=(8, voxels)) * np.linspace(0.1, 0.4, 8)[:, None]

    def load(subject):
        rng = np.random.default_rng(subject + 1)
        return (rng.normal(size=(30, 8)) @ networks / 3 + rng.normal(size=(30, voxels))).astype("f4")

    return load


def test_a_long_stack_gives_the_exact_components():
    load = subject_loader()
    stack = np.vstack([load(subject) for subject in range(40)]).astype(float)
    values, vectors = np.linalg.eigh(np.cov(stack))
    pca = group_pca(load, 40, 8)
    np.testing.assert_allclose(pca.eigenvalues, values[:-9:-1], rtol=1e-3)
    assert np.abs(matched(pca.whitened, vectors[:, -8:].T @ stack)).min() > 0.9995


def test_memory_does_not_grow_with_the_cohort():
    peaks = []
    for subjects in (20, 100):
        tracemalloc.start()
        group_pca(subject_loader(), subjects, 8)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_too_few_dimensions_are_refused(rng):
    series = (rng.normal(size=(30, 4)) @ rng.normal(size=(4, 500))).astype("f4")
    reduction = reduce_series(series, 10)
    assert reduction.whitened.shape == (4, 500)
    with pytest.raises(DataError, match="only 4 dimensions"):
        group_pca(lambda _: reduction.whitened, 3, 5)
    with pytest.raises(DataError, match="does not vary"):
        reduce_series(np.ones((30, 500), "f4"), 10)


def test_components_survive_voxel_order_and_rounding_error(rng):
    sources = rng.gamma(np.linspace(0.3, 3, 8)[:, None], size=(8, 12000))
    series = (rng.normal(size=(20, 8)) @ sources + 0.3 * rng.normal(size=(20, 12000))).astype("f4")
    order = rng.permutation(12000)
    disturbed = (series * (1 + 1e-6 * rng.normal(size=series.shape))).astype("f4")[:, order]
    first, second = (group_ica(group_pca(lambda _, x=x: x, 1, 8).whitened, 5, 0) for x in (series, disturbed))
    assert matched(first.maps, sources).min() > 0.95
    np.testing.assert_allclose(first.maps[:, order], second.maps, atol=2e-3)


def test_iq_tells_sources_from_noise(rng):
    sources = np.vstack([rng.exponential(size=(3, 4000)), rng.normal(size=(12, 4000))])
    ica = group_ica(reduce_series(sources.astype("f4"), 15).whitened, 8, 0)
    assert matched(ica.maps[:3], sources[:3]).min() > 0.98
    assert ica.iq[:3].min() > 0.95
    assert np.median(ica.iq[3:]) < 0.8


def test_only_the_extended_rule_separates_sub_gaussian_sources(rng):
    sources = np.vstack([rng.uniform(size=(2, 4000)), rng.laplace(size=(1, 4000))])
    whitened = reduce_series((rng.normal(size=(3, 3)) @ sources).astype("f4"), 3).whitened
    assert np.abs(matched(infomax(whitened, 0, extended=True) @ whitened, sources)).min() > 0.99
    assert np.abs(matched(infomax(whitened, 0) @ whitened, sources)).min() < 0.9


def test_mdl_matches_gift(shared):
    reference = np.load(shared / "reference/mdl.npz")
    assert mdl_order(reference["X"].T, reference["mask"]) == reference["order"] == 5
    np.testing.assert_allclose(
        description_lengths(reference["X"].T, reference["mask"])[0], reference["mdl"], rtol=0.01
    )


@pytest.mark.parametrize("sigma", [0, 1])
def test_mdl_counts_planted_sources_after_confounds_were_removed(rng, sigma):
    noise = ndimage.gaussian_filter(rng.normal(size=(40, 30, 30, 30)), (0, sigma, sigma, sigma), mode="wrap")
    series = noise.reshape(40, -1) / noise.std() + 0.5 * rng.normal(size=(40, 7)) @ rng.laplace(
        size=(7, 27000)
    )
    confounds = np.linalg.qr(rng.normal(size=(40, 5)))[0]
    series -= confounds @ (confounds.T @ series)
    assert mdl_order(series.astype("f4").T, np.ones((30, 30, 30), bool)) == 7
