"""Which contrast maps enter the joint ICA, from whom, and within which voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fnorm.analyses.cohort import MIN_VOXELS, Cohort, Skipped
from bids_fnorm.analyses.joint_ica import Options
from bids_fnorm.errors import NoMatchError, UsageError, listing
from bids_fnorm.formats.spill import CHUNK_VOLUMES, Spill
from bids_fnorm.statistics.group import one_sample

MIN_SUBJECTS = 4

_IN_MEMORY_MB = 8.0  # for each feature


@dataclass(frozen=True, eq=False)
class Features:
    """F ``contrasts`` (task, label), the map (``stats``) that stands for each, the N ``subjects`` who have
    them all, and the V voxels, ``mask`` (X, Y, Z), that are finite and not 0 in every one of their maps."""

    contrasts: list[tuple[str, str]]
    stats: list[str]
    subjects: list[str]
    mask: np.ndarray

    @property
    def names(self) -> list[str]:
        """TASK:CONTRAST for each feature, as --jica-features takes them."""
        return [":".join(contrast) for contrast in self.contrasts]

    def load(self, cohort: Cohort, arm: str, feature: int) -> Spill:
        """One feature's values, (V, N). Those of a large cohort wait on disk."""
        inside, wanted = self.mask[cohort.mask], (*self.contrasts[feature], arm, self.stats[feature])
        values = Spill((int(inside.sum()), len(self.subjects)), cohort.out, _IN_MEMORY_MB)
        for start in range(0, len(self.subjects), CHUNK_VOLUMES):
            subjects = self.subjects[start : start + CHUNK_VOLUMES]
            values.append(np.column_stack([cohort.contrast_map(s, *wanted)[inside] for s in subjects]))
        return values


def select_features(cohort: Cohort, options: Options) -> Features:
    """The features that the settings name, or the default ones. Group labels play no part."""
    names = options.jica_features
    contrasts = requested_features(names, cohort.contrasts) if names else _default(cohort, options)
    having = [set(cohort.subjects_with(*contrast)) for contrast in contrasts]
    subjects = [subject for subject in cohort.subjects if all(subject in some for some in having)]
    if len(subjects) < MIN_SUBJECTS:
        raise Skipped(
            f"Joint ICA needs {MIN_SUBJECTS} subjects who have all of {listing(map(':'.join, contrasts))}, "
            f"and {len(subjects)} do. --jica-features chooses other contrasts."
        )
    try:
        cohort = cohort.of(*(task for task, _ in contrasts))
    except Skipped as why:
        raise Skipped(f"{why} --jica-features chooses other contrasts.") from why
    stats = []
    usable = np.ones(cohort.mask.sum(), bool)
    for task, label in contrasts:
        wanted = [(subject, task, label, arm) for subject in subjects for arm in cohort.arms]
        stats.append("amplitude" if all(cohort.has_map(*key, "amplitude") for key in wanted) else "effect")
        for key in wanted:
            values = cohort.contrast_map(*key, stats[-1])
            usable &= np.isfinite(values) & (values != 0)
            if usable.sum() < MIN_VOXELS:
                raise Skipped(
                    f"With {cohort.maps[(*key, stats[-1])].name}, fewer than {MIN_VOXELS} voxels have a "
                    "value in every map. Joint ICA needs unthresholded maps that cover the same brain."
                )
    mask = cohort.mask.copy()
    mask[cohort.mask] = usable
    return Features(contrasts, stats, subjects, mask)


def requested_features(names: Sequence[str], contrasts: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """Those of ``contrasts`` (task, label) that ``names``, each TASK:CONTRAST, TASK or CONTRAST, ask for."""
    chosen = []
    for wanted in names:
        matches = [pair for pair in contrasts if wanted in (":".join(pair), *pair)]
        if not matches:
            raise NoMatchError(
                f"--jica-features {wanted!r} names no task or contrast. "
                f"Choose among: {listing(map(':'.join, contrasts))}."
            )
        chosen += matches
    chosen = list(dict.fromkeys(chosen))
    if len(chosen) < 2:
        raise UsageError(
            "--jica-features must name at least two contrasts. "
            f"Choose among: {listing(map(':'.join, contrasts))}."
        )
    return chosen


def _default(cohort: Cohort, options: Options) -> list[tuple[str, str]]:
    """Every contrast if they were asked for by name or are of one task; else each task's strongest."""
    if len(cohort.contrasts) < 2:
        raise Skipped(f"Joint ICA needs maps of two or more contrasts; there are {len(cohort.contrasts)}.")
    tasks = sorted({task for task, _ in cohort.contrasts})
    if len(tasks) == 1 or options.contrast or options.model:
        return sorted(cohort.contrasts)

    def strength(contrast: tuple[str, str]) -> float:
        subjects = cohort.subjects_with(*contrast)
        if len(subjects) < MIN_SUBJECTS:
            return 0.0
        within = cohort.of(contrast[0])
        maps = (within.contrast_map(subject, *contrast, "before") for subject in subjects)
        return float(np.nanmean(one_sample(maps, np.empty((len(subjects), 0))).t ** 2))

    return [max((pair for pair in cohort.contrasts if pair[0] == task), key=strength) for task in tasks]
