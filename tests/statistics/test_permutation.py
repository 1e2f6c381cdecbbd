"""TFCE, relabellings and clusters, against nilearn and against refitting every relabelling by hand."""

from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from nilearn.mass_univariate._utils import calculate_tfce
from nilearn.reporting import get_clusters_table
from scipy import linalg, ndimage, stats

from bids_fnorm.grid import Grid, unmask
from bids_fnorm.statistics.clusters import find_clusters
from bids_fnorm.statistics.group import difference_hypothesis, mean_hypothesis
from bids_fnorm.statistics.linear import Hypothesis, linear_test
from bids_fnorm.statistics.permutation import family_wise, null_maxima, null_residuals
from bids_fnorm.statistics.relabelling import Relabellings
from bids_fnorm.statistics.tfce import Enhancer

MASK = np.ones((7, 6, 5), bool)
MASK[3, :4] = False
GROUP = np.repeat([0, 1, 2], [6, 8, 10])
AGE = np.random.default_rng(1).normal(40, 10, 24)
CELLS = np.column_stack([np.eye(3)[GROUP], AGE])
ANY_DIFFER = np.array([[1, -1, 0, 0], [0, 1, -1, 0]])


def nilearn_tfce(volume):
    return calculate_tfce(volume[..., None], ndimage.generate_binary_structure(3, 1))[..., 0]


def smooth(rng, *shape):
    return ndimage.gaussian_filter(rng.standard_normal((*shape, *MASK.shape)), 1, axes=(-3, -2, -1))[
        ..., MASK
    ]


@pytest.fixture(scope="module", params=["pain", "social"])
def real(request, shared):
    """A one-sample t map of 30 people, its mask and its grid."""
    images = [
        nib.load(path) for path in sorted(shared.glob(f"data/contrasts30/*/*/*task-{request.param}*.gz"))
    ]
    volumes = np.array([image.get_fdata() for image in images])
    mask = (volumes != 0).all(0)
    t = stats.ttest_1samp(volumes[:, mask], 0).statistic
    return unmask(t, mask), mask, Grid(mask.shape, images[0].affine)


def test_tfce_matches_nilearn_on_real_maps(real):
    volume, mask, _ = real
    np.testing.assert_allclose(Enhancer(mask)(volume[mask]), nilearn_tfce(volume)[mask], rtol=1e-9)


def test_tfce_matches_nilearn_at_the_edges_of_the_box(rng):
    enhancer = Enhancer(MASK)
    for heights in (smooth(rng), -np.abs(smooth(rng)), rng.standard_normal(MASK.sum()), np.ones(MASK.sum())):
        theirs = nilearn_tfce(unmask(heights, MASK))[MASK]
        np.testing.assert_allclose(enhancer(heights), theirs, rtol=1e-9)
        assert enhancer.largest(heights) == pytest.approx(np.abs(theirs).max())
    assert enhancer.largest(np.zeros(MASK.sum())) == 0


def test_clusters_match_nilearn_on_real_maps(real):
    volume, _, grid = real
    theirs = get_clusters_table(nib.Nifti1Image(volume, grid.affine), 3.5, two_sided=True)
    clusters = find_clusters(np.where(np.abs(volume) > 3.5, volume, 0), grid)
    peaks = np.vstack([cluster.peaks for cluster in clusters])
    assert len(peaks) > len(clusters) > 10 and {cluster.sign for cluster in clusters} == {1, -1}
    np.testing.assert_allclose(grid.world(peaks), theirs[["X", "Y", "Z"]], atol=1e-4)
    np.testing.assert_allclose(volume[tuple(peaks.T)], theirs["Peak Stat"])
    sizes = [size for size in theirs["Cluster Size (mm3)"] if size != ""]
    assert [27 * len(cluster.voxels) for cluster in clusters] == sizes


@pytest.mark.parametrize(
    ("hypothesis", "flips"),
    [
        (mean_hypothesis(AGE), True),
        (difference_hypothesis(GROUP == 0, AGE), True),
        (Hypothesis(CELLS, ANY_DIFFER, True, GROUP), True),
        (Hypothesis(CELLS, np.eye(4)[:2], True), True),
        (Hypothesis(CELLS, ANY_DIFFER, True), False),
        (Hypothesis(CELLS, np.eye(4)[3:]), False),
        (Hypothesis(np.ones((24, 1)), np.ones((1, 1)), measures=2), True),
        (Hypothesis(CELLS, ANY_DIFFER[:1], measures=3), False),
        (Hypothesis(CELLS, ANY_DIFFER[:1], variance_groups=GROUP, measures=2), True),
    ],
)
def test_each_relabelling_equals_freedman_and_lanes_refit(rng, hypothesis, flips):
    maps = smooth(rng, 24, hypothesis.measures) + 0.01 * AGE[:, None, None]
    relabellings = Relabellings.of(hypothesis, 3, 0)
    assert relabellings.flips == flips
    bases, basis = relabellings.bases(range(3)), hypothesis.model.basis
    blocks = [null_residuals(block, hypothesis.model) for block in np.array_split(maps, 3, axis=2)]
    ours = null_maxima(blocks, hypothesis.model, bases, MASK)

    reduced = hypothesis.matrix @ linalg.null_space(hypothesis.weights)
    fitted = np.tensordot(reduced @ np.linalg.pinv(reduced), maps, 1)
    for relabelled, found in zip(bases, ours, strict=True):
        if flips:
            moved = np.sign((relabelled * basis).sum(1))[:, None, None] * (maps - fitted)
        else:
            moved = (maps - fitted)[np.linalg.norm(basis[:, None] - relabelled, axis=2).argmin(1)]
        heights = linear_test((fitted + moved).squeeze(), hypothesis).heights
        assert found == pytest.approx(np.abs(nilearn_tfce(unmask(heights, MASK))).max(), rel=1e-3)


def exact_p(maps, hypothesis):
    relabellings = Relabellings.of(hypothesis, 1000, 0)
    assert relabellings.exhaustive
    numbers = relabellings.numbers
    bases = np.vstack([relabellings.bases(numbers[:7]), relabellings.bases(numbers[7:])])
    maxima = null_maxima([null_residuals(maps[:, None], hypothesis.model)], hypothesis.model, bases, MASK)
    return family_wise(linear_test(maps, hypothesis).heights, MASK, maxima, True).p, relabellings.count


def share_reaching(all_t):
    """Of the largest scores of ``all_t``, against each score of the first."""
    scores = np.abs([Enhancer(MASK)(t) for t in all_t])
    return (scores.max(1)[:, None] >= scores[0] * (1 - 1e-9)).mean(0)


def test_all_sign_flips_give_the_exact_p(rng):
    maps = smooth(rng, 6) + 0.1
    all_t = [
        stats.ttest_1samp(maps * np.array(signs)[:, None], 0).statistic
        for signs in product((1, -1), repeat=6)
    ]
    p, count = exact_p(maps, mean_hypothesis(np.empty((6, 0))))
    assert count == 32 and len(set(p)) > 3
    np.testing.assert_allclose(p, share_reaching(all_t))


def test_all_permutations_give_the_exact_p_of_a_predictor_with_ties(rng):
    dose = np.array([2.0, 0, 5, 2, 0])
    maps = smooth(rng, 5) + 0.1 * dose[:, None]
    r = [stats.zscore(order) @ stats.zscore(maps) / 5 for order in permutations(dose)]
    p, count = exact_p(maps, Hypothesis(np.column_stack([dose, np.ones(5)]), np.eye(1, 2)))
    assert count == 30 and len(set(p)) > 3
    np.testing.assert_allclose(p, share_reaching(r / np.sqrt(1 - np.square(r))))


def test_a_relabelling_does_not_depend_on_its_batch():
    for hypothesis in (mean_hypothesis(AGE), Hypothesis(CELLS, ANY_DIFFER)):
        relabellings = Relabellings.of(hypothesis, 100, 3)
        together = relabellings.bases(range(20))
        np.testing.assert_array_equal(together[12:], relabellings.bases(range(12, 20)))
        assert len(np.unique(together, axis=0)) == 20
