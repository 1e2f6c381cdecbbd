"""Telling the two groups apart, from connectivity and from shapelets, on the same splits in both arms."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import samples
from bids_fnorm.analyses.classification import FOLDER, Options
from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.analyses.connectivity.time_courses import TimeCourses, time_courses
from bids_fnorm.statistics.discriminant import ConnectivityDiscriminant
from bids_fnorm.statistics.group import fdr
from bids_fnorm.statistics.half_splits import (
    MIN_GROUP,
    PERMUTED_SPLITS,
    SPLITS,
    Predictor,
    evaluate,
    half_splits,
    resampled_t,
)
from bids_fnorm.statistics.shapelets import MIN_LENGTH, ShapeletClassifier, join_runs, longest_stretch

logger = logging.getLogger(__name__)

_SHAPELET_NETWORKS = 3
_LONGEST_SHAPELET_S = 90.0
_CANDIDATES_PER_LENGTH = 2000  # over all subjects, so that the cost grows only linearly with their number
_PERMUTATIONS = 199
_DESCRIPTIONS: dict[str, Any] = {
    "splits": "Whether each subject is in the training half of each split, in both arms.",
    "scores": "Accuracy, and balanced accuracy (the mean of the two groups'), on each split's held-out half.",
    "accuracy": {
        "Description": "Means over the splits, and the permutation test of balanced accuracy against chance.",
        "chance_95": "The 95th percentile of balanced accuracy with shuffled labels",
        "p_chance": f"From {_PERMUTATIONS} permutations, and the first {PERMUTED_SPLITS} splits",
        "q_chance": "FDR-adjusted across the arm's classifiers",
    },
    "comparison": {
        "Description": "Balanced accuracy after minus before, on the same splits.",
        "p_corrected": "Nadeau and Bengio's corrected resampled t-test, two-sided",
        "p_uncorrected": "The 2015 paper's paired t-test. It overstates significance: do not rely on it",
    },
}


def run(cohort: Cohort, options: Options) -> None:
    """Write ``group/classify/``."""
    groups = samples.group_names(cohort)
    found = cohort.each_task("classification", lambda within, task: _analyse(within, options, task))
    if len(cohort.design.covariates.columns):
        cohort.warn("Classifiers are not adjusted for covariates, so they may be using them.")
    shapelets = (
        f", and by shapelets (Ye and Keogh, 2009) in the time courses of up to {_SHAPELET_NETWORKS} networks"
    ) * any(len(classifiers) > 1 for classifiers in found.values())
    methods = (
        f"The groups ({' and '.join(groups)}) were classified by a linear discriminant on the three "
        f"connections that differed most in the training half{shapelets}, over {SPLITS} stratified half splits. "
        f"Balanced accuracy was tested against chance by {_PERMUTATIONS} permutations, on the first "
        f"{PERMUTED_SPLITS} splits and at a false discovery rate of {options.fdr:g} across a task's classifiers, and "
        "between the arms by the corrected resampled t-test (Nadeau and Bengio, 2003)."
    )
    cohort.write_summary("classify", {"headline": found, "fdr": options.fdr, "methods": methods})


def _analyse(cohort: Cohort, options: Options, task: str) -> dict[str, Any]:
    networks = time_courses(cohort, task, options.fnc_remove_evoked)
    subjects, labels = samples.in_groups(cohort, networks.subjects)
    if (smaller := min(labels.sum(), (~labels).sum())) < MIN_GROUP:
        raise Skipped(f"Half splits need {MIN_GROUP} subjects in each group, and one has {smaller}.")
    logger.info("Classifying the groups in the task %s", task)
    rows, seed = [networks.subjects.index(subject) for subject in subjects], options.random_seed
    cohort.warn(*networks.confounders(subjects, labels))
    if not (lengths := _shapelet_lengths(networks, rows)):
        cohort.warn(
            f"No shapelets in the task {task}: censoring leaves a subject under {MIN_LENGTH} volumes in a row."
        )
    training = half_splits(labels, SPLITS, seed)
    scores, means = [], []
    for arm in cohort.arms:
        for name, predictor in _classifiers(networks, arm, rows, lengths):
            result = evaluate(predictor, labels, training, _PERMUTATIONS, seed)
            key = {"classifier": name, "arm": arm}
            measures = {"accuracy": result.accuracy, "balanced_accuracy": result.balanced_accuracy}
            scores.append(pd.DataFrame(key | {"split": np.arange(SPLITS) + 1} | measures))
            test = {"chance_95": np.quantile(result.null, 0.95), "p_chance": result.p}
            spread = {"sd": result.balanced_accuracy.std(ddof=1)}
            means.append(key | {measure: each.mean() for measure, each in measures.items()} | spread | test)
    accuracy = pd.DataFrame(means)
    accuracy["q_chance"] = accuracy.groupby("arm")["p_chance"].transform(fdr)
    splits = {f"split_{n:03d}": mask.astype(int) for n, mask in enumerate(training, 1)}
    tables = {
        "splits": pd.DataFrame(samples.participants(cohort, subjects) | splits),
        "scores": pd.concat(scores),
        "accuracy": accuracy,
        "comparison": _compare_arms(pd.concat(scores), (~training).sum() / training.sum()),
    }
    for suffix, table in tables.items():
        cohort.write_table(table, _DESCRIPTIONS[suffix], suffix, FOLDER, task=task)
    return {
        name: part.set_index("arm")[["balanced_accuracy", "p_chance"]].to_dict("index")
        for name, part in accuracy.groupby("classifier", sort=False)
    }


def _shapelet_lengths(networks: TimeCourses, rows: list[int]) -> list[int]:
    """Up to ten lengths that every subject has room for: half a run, and an uncensored stretch."""
    people = [networks.runs["before"][row] for row in rows]
    unbroken = min(max(longest_stretch(run[:, 0]) for run in runs) for runs in people)
    half_run = min(max(map(len, runs)) for runs in people) / 2
    longest = min(unbroken, half_run, _LONGEST_SHAPELET_S / networks.scanning["repetition time"].mean())
    lengths = {max(MIN_LENGTH, round(longest * step / 10)) for step in range(1, 11)}
    return sorted(lengths) if unbroken >= MIN_LENGTH else []


def _classifiers(
    networks: TimeCourses, arm: str, rows: list[int], lengths: list[int]
) -> Iterator[tuple[str, Predictor]]:
    """The discriminant; then shapelets for the networks asked for or, next, most driven by the task."""
    people = [networks.runs[arm][row] for row in rows]
    yield "connectivity", ConnectivityDiscriminant().predictor(networks.connectivity[arm][rows])
    if not lengths:
        return
    model = ShapeletClassifier(lengths, max(1, _CANDIDATES_PER_LENGTH // len(rows)))
    table = networks.table.assign(role=networks.table["role"].notna())
    ranked = table.sort_values(["role", "task_fit", "reliability"], ascending=False)
    for column, network in ranked.head(_SHAPELET_NETWORKS).iterrows():
        series = [join_runs([run[:, column] for run in runs]) for runs in people]
        yield f"shapelet: {network['component']} {network['name']}", model.predictor(series)


def _compare_arms(scores: pd.DataFrame, test_to_train: float) -> pd.DataFrame:
    rows = []
    for name, part in scores.groupby("classifier", sort=False):
        arms = part.pivot(index="split", columns="arm", values="balanced_accuracy")
        change = (arms["after"] - arms["before"]).to_numpy()
        rows.append((name, change.mean(), *resampled_t(change, test_to_train), *resampled_t(change, 0)))
    tests = [f"{statistic}_{kind}" for kind in ("corrected", "uncorrected") for statistic in "tp"]
    return pd.DataFrame(rows, columns=["classifier", "change", *tests])
