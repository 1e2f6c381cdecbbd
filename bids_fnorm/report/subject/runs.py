"""Each of a subject's runs through time: motion, censoring and the design matrix, on one axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.report.blocks import Block, Section
from bids_fnorm.report.sections.runs import subject_table
from bids_fnorm.report.subject.colours import data_uri
from bids_fnorm.report.subject.drawing import drawing
from bids_fnorm.report.subject.planes import svg_line

MOST_RUNS = 16
_MOST_NAMED = 12
_MOST_PIXELS = 400  # of a design's width; a browser would skip volumes to fit more
_MOST_FD_LIMITS = 4  # one jolt must not flatten every trace


@dataclass(frozen=True, eq=False)
class RunCourse:
    """A run's framewise displacement ``fd_mm`` (T,), if known, and its ``limit_mm``, if that censors.

    ``steady`` (T,) is false before the steady state, and ``keep`` (T,) there and where censored. The ``design``
    (T, P) is the one that was fitted, if any, and ``of_interest`` names those of its columns that model the task.
    """

    fd_mm: np.ndarray | None
    limit_mm: float | None
    steady: np.ndarray
    keep: np.ndarray
    tr: float
    design: pd.DataFrame | None = None
    of_interest: Sequence[str] = ()


def build(rows: pd.DataFrame, course_of: Callable[[str], RunCourse]) -> Section:
    """The table of the subject's ``rows`` of ``runs.tsv``, and a card for each run that can be read."""
    read = rows[rows["censored"].notna()]
    worst = read.sort_values(["censored", "mean_fd_mm"], ascending=False, kind="stable").head(MOST_RUNS)
    courses = {name: course_of(name) for name in sorted(worst["name"])}
    blocks: list[Block] = [subject_table(rows)]
    if courses:
        top = _top_mm(list(courses.values()))
        reasons = dict(zip(rows["name"], rows["left_out"].fillna(""), strict=True))
        cards = [_card(name, course, top) | {"left_out": reasons[name]} for name, course in courses.items()]
        caption = (
            "Time runs to the right. Every run's framewise displacement (FD) has the same scale, and larger "
            "jolts are cut off at its top. Shaded volumes shape neither the warp nor the model."
        )
        if any(course.design is not None for course in courses.values()):
            caption += (
                " The design matrix is the one that was fitted, in both arms: a row for each regressor, "
                "from its least value (white) to its greatest (black)."
            )
        if len(read) > MOST_RUNS:
            caption += (
                f" Of the {len(read)} runs, the {MOST_RUNS} with the most censoring and motion are drawn."
            )
        blocks.append(drawing("runs", caption, cards=cards, top_mm=top))
    return Section("Runs", blocks)


def _top_mm(courses: Sequence[RunCourse]) -> float:
    limit = max(course.limit_mm or 0 for course in courses)
    largest = max(0 if course.fd_mm is None else course.fd_mm.max() for course in courses)
    # A limit far above all motion, which is how censoring is turned off, is not worth the room.
    top = np.clip(largest, 1.25 * min(limit, 2), _MOST_FD_LIMITS * limit or None)
    return max(float(np.ceil(10 * top)) / 10, 0.1)


def _card(name: str, course: RunCourse, top_mm: float) -> dict[str, Any]:
    volumes, censored = len(course.keep), course.steady & ~course.keep
    trace = None
    if course.fd_mm is not None:
        heights = 100 * (1 - np.minimum(course.fd_mm / top_mm, 1))
        trace = svg_line(np.column_stack([np.arange(volumes) + 0.5, heights]))
    return {
        "name": name.partition("_")[2],
        "volumes": volumes,
        "minutes": volumes * course.tr / 60,
        "censored": int(censored.sum()),
        "largest_mm": None if course.fd_mm is None else course.fd_mm[course.steady].max(initial=0),
        "trace": trace,
        "limit_mm": course.limit_mm,
        "bands": {"censored": _stretches(censored), "unsteady": _stretches(~course.steady)},
        "strips": [] if course.design is None else _strips(course.design, course.of_interest, course.keep),
    }


def _stretches(flags: np.ndarray) -> list[list[int]]:
    """The start and the stop of each unbroken stretch of ``flags`` (T,)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def _strips(design: pd.DataFrame, of_interest: Sequence[str], keep: np.ndarray) -> list[dict[str, Any]]:
    """The design in two pictures: the task's columns, and the others."""
    values, is_task = design.to_numpy(float), design.columns.isin(of_interest)
    low, high = values[keep].min(axis=0), values[keep].max(axis=0)
    varies = high > low
    shades = np.where(varies, (values - low) / np.where(varies, high - low, 1), high != 0).clip(0, 1)
    if len(shades) > _MOST_PIXELS:
        edges = np.arange(1, _MOST_PIXELS) * len(shades) // _MOST_PIXELS
        shades = np.array([part.mean(axis=0) for part in np.split(shades, edges)])
    return [
        {
            "kind": kind,
            "names": design.columns[own].tolist(),
            "named": kind == "task" and own.sum() <= _MOST_NAMED,
            "picture": data_uri(np.rint(255 * (1 - shades[:, own].T)), exact=True),
        }
        for kind, own in (("task", is_task), ("nuisance", ~is_task))
        if own.any()
    ]
