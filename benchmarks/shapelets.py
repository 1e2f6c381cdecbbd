"""Accuracy of the shapelet classifier on UCR archive data, and its cost at the 2015 paper's size.

    python benchmarks/shapelets.py UCR_FOLDER

The folder holds NAME_TRAIN.tsv and NAME_TEST.tsv, with the label in the first column.
"""

import argparse
import time
from pathlib import Path

import harness  # noqa: F401 (sets one thread)
import numpy as np

from bids_fnorm.statistics.half_splits import evaluate, half_splits
from bids_fnorm.statistics.shapelets import ShapeletClassifier


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    for path in sorted(parser.parse_args().folder.glob("*_TRAIN.tsv")):
        name = path.name.removesuffix("_TRAIN.tsv")
        train, test = np.loadtxt(path), np.loadtxt(path.with_name(f"{name}_TEST.tsv"))
        model = ShapeletClassifier().fit(train[:, 1:], train[:, 0])
        print(f"{name}: accuracy {model.score(test[:, 1:], test[:, 0]):.3f}")

    series, labels = np.random.default_rng(0).standard_normal((55, 498)), np.arange(55) < 28
    start = time.process_time()
    evaluate(ShapeletClassifier().predictor(series), labels, half_splits(labels))
    print(f"55 x 498 samples, 100 splits and 199 permutations: {time.process_time() - start:.1f} CPU seconds")


if __name__ == "__main__":
    main()
