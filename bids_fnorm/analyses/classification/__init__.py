"""Telling two groups apart by their networks' time courses."""

from dataclasses import dataclass

from bids_fnorm.analyses.declaration import DEFAULT_FDR, Analysis

FOLDER = "classify"


@dataclass(frozen=True)
class Options:
    """The settings that it reads."""

    fdr: float = DEFAULT_FDR
    fnc_remove_evoked: bool = False
    random_seed: int = 0


ANALYSIS = Analysis(
    "classify",
    "Classification",
    __name__,
    Options,
    after=("ica",),
    corrections=(
        "time courses came from only the leading components of each subject's runs, and one task's field "
        "of view cut the others'",
        "the report counted the classifiers at a false discovery rate of 0.05 whatever --fdr said",
    ),
    works={
        "Nadeau and Bengio 2003": "Nadeau C, Bengio Y (2003). Inference for the generalization error. Machine "
        "Learning 52, 239-281.",
        "Ye and Keogh 2009": "Ye L, Keogh E (2009). Time series shapelets: a new primitive for data mining. "
        "Proceedings of KDD, 947-956.",
    },
)
