"""The hybrid experiment of Calhoun et al. (2006): plant one joint source in real contrast maps.

    python benchmarks/hybrid.py DATASET

DATASET has two effect maps a subject, as sub-*/func/*_stat-effect_statmap.nii.gz. A 21 x 21 half-cycle
sinusoid goes into a different part of one axial slice of each, weighted by U(0.5, 1.5) in half of the
subjects and U(0, 1) in the others. The contrast-to-noise ratio (CNR) is the source's peak over the
subjects' standard deviation at that voxel. As in the paper, the component whose loadings differ most
between the halves is the one scored. Prints medians over the repeats.
"""

import argparse
from pathlib import Path

import harness  # noqa: F401 (sets one thread)
import numpy as np
import pandas as pd
from printing import print_table

from bids_fnorm.analyses.joint_ica.decomposition import joint_ica, joint_order
from bids_fnorm.formats.images import read_image
from bids_fnorm.statistics.group import fdr, two_sample

WIDTH, CNRS = 21, (0.5, 1, 2, 4, 8)


def load_slice(dataset):
    """The slice with most voxels, (2, N, X, Y, 1), and its mask."""
    files = [
        sorted(folder.glob("*_stat-effect_statmap.nii.gz")) for folder in sorted(dataset.glob("sub-*/func"))
    ]
    if not files or any(len(pair) != 2 for pair in files):
        raise SystemExit(f"{dataset} must hold exactly two effect maps for each subject.")
    maps = np.nan_to_num([[read_image(path)[0] for path in pair] for pair in files]).swapaxes(0, 1)
    mask = (maps != 0).all((0, 1))
    height = [mask.sum((0, 1)).argmax()]
    return maps[..., height], mask[..., height]


def place_sources(mask):
    """For the back and the front half of the slice: the in-mask source that covers most, with peak 1."""
    wave = np.sin(np.pi * np.arange(1, WIDTH + 1) / (WIDTH + 1))
    x, y = mask.shape[:2]
    for starts in (range(y // 2 - WIDTH + 1), range(y // 2, y - WIDTH + 1)):
        placed = (
            np.pad(np.outer(wave, wave), ((i, x - WIDTH - i), (j, y - WIDTH - j)))[mask[..., 0]]
            for i in range(x - WIDTH + 1)
            for j in starts
        )
        yield max(placed, key=lambda source: (source.max(), source.sum()))


def recover(features, sources, mask, cnr, order, seed):
    rng = np.random.default_rng(seed)
    first = rng.permutation(len(features[0])) % 2 == 0
    weights = rng.random(len(first)) + 0.5 * first
    sources = [
        cnr * x[:, source.argmax()].std(ddof=1) * source for x, source in zip(features, sources, strict=True)
    ]
    hybrid = [x.T + np.outer(source, weights) for x, source in zip(features, sources, strict=True)]
    count = joint_order(hybrid, mask) if order == "mdl" else order
    result = joint_ica(hybrid, count, seed)
    p = two_sample(result.loadings, first).p
    truth = np.concatenate([source / norm for source, norm in zip(sources, result.norms, strict=True)])
    return {
        "components": count,
        "loadings_r": abs(np.corrcoef(result.loadings[:, p.argmin()], weights)[0, 1]),
        "map_r": abs(np.corrcoef(np.hstack(result.maps)[p.argmin()], truth)[0, 1]),
        "significant": fdr(p).min() <= 0.05,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    maps, mask = load_slice(options.dataset)
    features, sources = list(maps[:, :, mask]), list(place_sources(mask))
    rows = [
        {"order": order, "cnr": cnr} | recover(features, sources, mask, cnr, order, seed)
        for order in (8, "mdl")
        for cnr in CNRS
        for seed in range(options.repeats)
    ]
    summary = {"components": "median", "loadings_r": "median", "map_r": "median", "significant": "mean"}
    print(f"{len(features[0])} subjects, {mask.sum()} voxels a feature")
    table = pd.DataFrame(rows).groupby(["order", "cnr"], sort=False).agg(summary)
    fixed, default = table.xs(8), table.xs("mdl")
    print(
        f"8 components and, in brackets, the default order, whose median is {default['components'].median():g}"
    )
    columns = {"loadings_r": "Loadings, r", "map_r": "Map, r", "significant": "Share of draws significant"}
    print_table(
        {"Contrast-to-noise ratio": cnr}
        | {title: f"{fixed[key][cnr]:.2f} ({default[key][cnr]:.2f})" for key, title in columns.items()}
        for cnr in CNRS
    )


if __name__ == "__main__":
    main()
