"""A subject's first-level maps, with the arms one above the other."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fnorm.errors import listing
from bids_fnorm.formats.images import read_image
from bids_fnorm.report.blocks import Block, Paragraph, Section
from bids_fnorm.report.subject.brain import Brain
from bids_fnorm.report.subject.colours import COOL, WARM, Ramp, painted
from bids_fnorm.report.subject.drawing import drawing
from bids_fnorm.report.subject.planes import Plane

MOST_CONTRASTS = 8
_THRESHOLD_Z, _BRIGHTEST_Z = 3.1, 8.0
_UNCOVERED = 0.4  # of the brain's brightness


@dataclass(frozen=True)
class ContrastMaps:
    """The file of a contrast's ``z`` in each arm; there is none if no run could estimate it.

    The z of an F test is not ``signed``: only its high values mean anything.
    """

    task: str
    name: str
    z: Mapping[str, Path]
    signed: bool = True

    def __str__(self) -> str:
        return f"{self.task}: {self.name}"


@dataclass(frozen=True)
class Card:
    """Each arm's ``pictures`` on the three ``planes``, its least and greatest z, and how many ``voxels`` pass."""

    title: str
    planes: list[Plane]
    pictures: dict[str, list[str]]
    ranges: dict[str, tuple[float, float]]
    voxels: dict[str, int]


def build(maps: Sequence[ContrastMaps], brain: Brain) -> Section | None:
    """A card for each of the first contrasts of every task; None without a model."""
    blocks: list[Block] = []
    if lacking := [one for one in maps if not one.z]:
        blocks.append(Paragraph(f"No run of this subject can estimate {listing(lacking, 10)}.", warning=True))
    made = [one for one in maps if one.z]
    if shown := _in_turns(made):
        caption = (
            f"A voxel passes if |z| > {_THRESHOLD_Z:g}, uncorrected. Both arms are cut at the peak of "
            "their mean. The brain is darker where the task has no data. One subject's numbers do not tell "
            "whether the warp helped, since it aims to move a response and not to strengthen it."
        )
        if len(shown) < len(made):
            caption += (
                f" These are {len(shown)} of the {len(made)} contrasts; all are in the subject's folder. "
                f"Not drawn: {listing([one for one in made if one not in shown], 10)}."
            )
        ramps = Ramp(_THRESHOLD_Z, _BRIGHTEST_Z, WARM), Ramp(-_THRESHOLD_Z, -_BRIGHTEST_Z, COOL)
        cards = [_card(one, brain, ramps) for one in shown]
        files = [path for one in shown for path in one.z.values()]
        blocks.append(drawing("contrasts", caption, files, cards=cards, ramps=ramps))
    return Section("First-level maps", blocks) if blocks else None


def _in_turns(maps: Sequence[ContrastMaps]) -> list[ContrastMaps]:
    """Those that are drawn, in their order. Tasks take turns, so that one with many does not hide the others."""
    seen, turns = Counter[str](), []
    for one in maps:
        seen[one.task] += 1
        turns.append(seen[one.task])
    return [maps[index] for index in sorted(np.argsort(turns, kind="stable")[:MOST_CONTRASTS])]


def _card(maps: ContrastMaps, brain: Brain, ramps: Sequence[Ramp]) -> Card:
    volumes = {arm: read_image(path)[0] for arm, path in maps.z.items()}
    covered = volumes["before"] != 0
    if not maps.signed:
        volumes = {arm: np.maximum(z, 0) for arm, z in volumes.items()}
    peak = brain.warp.grid.world(np.array(_peak(volumes["before"] + volumes["after"])))
    planes = [brain.plane(axis, position) for axis, position in enumerate(peak)]
    light = [_UNCOVERED + (1 - _UNCOVERED) * brain.at(covered.view(np.uint8), p.points) for p in planes]
    pictures = {
        arm: [
            painted(lit * brain.at(brain.grey, brain.sources(plane, arm)), brain.at(z, plane.points), *ramps)
            for plane, lit in zip(planes, light, strict=True)
        ]
        for arm, z in volumes.items()
    }
    ranges = {arm: (float(z.min()), float(z.max())) for arm, z in volumes.items()}
    voxels = {arm: int(np.count_nonzero(np.abs(z) > _THRESHOLD_Z)) for arm, z in volumes.items()}
    return Card(str(maps) + " (F test)" * (not maps.signed), planes, pictures, ranges, voxels)


def _peak(z: np.ndarray) -> tuple[np.intp, ...]:
    """The voxel where ``z`` (X, Y, Z) is furthest from zero."""
    return np.unravel_index(np.abs(z.T).argmax(), z.shape, order="F")
