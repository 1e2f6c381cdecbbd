import numpy as np
import pytest

from bids_fnorm.analyses.joint_ica.decomposition import joint_ica, joint_order, matched
from bids_fnorm.correlation import correlations
from bids_fnorm.errors import DataError
from bids_fnorm.statistics.group import fdr, two_sample


def planted(rng, subjects=20, voxels=1500):
    loadings, sources = rng.normal(1, 1, (subjects, 3)), rng.laplace(size=(3, 2 * voxels))
    data = loadings @ sources + 0.3 * rng.standard_normal((subjects, 2 * voxels))
    return np.split(data.astype("f4").T, 2), loadings


@pytest.mark.parametrize("rule", ["extended", "logistic"])
def test_matches_fit(shared, rule):
    fit = np.load(shared / "reference/jica.npz")
    ours = joint_ica([fit["F1"].T, fit["F2"].T], 4, extended=rule == "extended")
    np.testing.assert_allclose(ours.norms, fit["norms"].ravel(), rtol=1e-5)
    fitted = ours.loadings @ np.hstack(ours.maps)
    eigenvalues = np.linalg.svd(fitted, compute_uv=False)[:4] ** 2 / (fitted.shape[1] - 1)
    np.testing.assert_allclose(eigenvalues, np.sort(fit["eigenvalues"].ravel())[::-1], rtol=1e-4)
    maps = np.abs(correlations(np.hstack(ours.maps), fit[f"S_{rule}"]))
    loadings = np.abs(correlations(ours.loadings.T, fit[f"loadings_{rule}"].T))
    pairs = (np.arange(4), maps.argmax(1))
    assert sorted(pairs[1]) == [0, 1, 2, 3]
    assert maps[pairs].min() > 0.99 and loadings[pairs].min() > 0.99


def test_mdl_gives_fits_order_and_the_planted_one(shared):
    smooth, joint = np.load(shared / "reference/mdl.npz"), np.load(shared / "reference/jica.npz")
    assert joint_order([smooth["X"].T], smooth["mask"]) == smooth["order_fit"] == 5
    assert joint_order([joint["F1"].T, joint["F2"].T], joint["mask"]) == 4


def test_components_rebuild_the_features_whatever_their_units_and_order(rng):
    (first, second), truth = planted(rng)
    result = joint_ica([first, 1000 * second], 3)
    assert correlations(truth.T, result.loadings.T).max(1).min() > 0.99
    assert np.std(result.norms[1] * result.loadings @ result.maps[1] / 1000 - second.T) < 0.3
    np.testing.assert_allclose(
        joint_ica([first[:, ::-1], second[:, ::-1]], 3).loadings[::-1], result.loadings, atol=1e-3
    )


def test_matching_undoes_a_shuffle(rng):
    result = joint_ica(planted(rng)[0], 3)
    restored, similarity = matched(result.rearranged(np.array([1, 2, 0]), np.array([-1, 1, -1])), result)
    np.testing.assert_array_equal(restored.loadings, result.loadings)
    np.testing.assert_allclose(similarity, 1)


def test_null_loadings_keep_the_error_rate_across_components(rng):
    found = [
        fdr(two_sample(loadings, rng.permutation(20) < 10).p).min() <= 0.05
        for loadings in (joint_ica(planted(rng, voxels=300)[0], 3).loadings for _ in range(20))
        for _ in range(50)
    ]
    assert np.mean(found) == pytest.approx(0.05, abs=0.02)


def test_unusable_features_are_refused(rng):
    features = planted(rng)[0]
    with pytest.raises(DataError, match="--jica-components"):
        joint_ica(features, 21)
    with pytest.raises(DataError, match="all zeros"):
        joint_ica([features[0], 0 * features[1]], 3)
