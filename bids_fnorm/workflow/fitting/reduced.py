"""A subject's fitted runs, reduced, as it is kept among the working files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.decomposition.compression import packed
from bids_fnorm.decomposition.spectra import Spectra
from bids_fnorm.decomposition.subject_maps import paired_courses
from bids_fnorm.formats.files import read_arrays, sweep, write_arrays
from bids_fnorm.workflow.context import Context

_OF_TIME = ("basis", "motion", "runs", "volumes", "trs", "noise")


@dataclass(frozen=True, eq=False)
class Reduced:
    """A subject's cleaned runs within ``mask`` (X, Y, Z): unsmoothed, with unit variance in each voxel.

    ``series`` (V, K) times ``basis.T`` (K, T) is about the kept volumes. Its first ``split`` columns
    come from the first half of each run and the others from the second. ``motion`` (T, R) describes the
    head's movements, and is zero without confounds. Each of the T rows is one of the ``volumes`` (T,) of one of
    the ``runs`` (T,), which index their ``trs`` (R,) and the spectra of their ``noise`` (R, B).
    """

    mask: np.ndarray
    series: np.ndarray
    split: int
    basis: np.ndarray
    motion: np.ndarray
    runs: np.ndarray
    volumes: np.ndarray
    trs: np.ndarray
    noise: np.ndarray

    @property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        """The series of each half."""
        return self.series[:, : self.split], self.series[:, self.split :]

    def spectra(self, networks: np.ndarray) -> Spectra:
        """The spectra of the time courses of ``networks`` (V, C), over all runs."""
        courses = self.basis @ paired_courses(self.series, networks, self.mask)
        return Spectra.mean(
            [
                Spectra.of_run(courses[:, self.runs == run], self.volumes[self.runs == run], tr, noise)
                for run, (tr, noise) in enumerate(zip(self.trs, self.noise, strict=True))
            ]
        )


def reduced_file(context: Context, subject: str, part: str) -> Path:
    """Where the "series", the whitened "components" or the "mean" image of a subject's fitted runs is kept.

    A member's own "maps" are there too, from the template until their warp.
    """
    return context.records.work / f"sub-{subject}" / f"{part}.npz"


def store_reduced(
    context: Context, subject: str, reduced: Reduced, components: np.ndarray, mean: np.ndarray
) -> list[Path]:
    """Keep the ``reduced`` runs, their smoothed and whitened ``components`` (V, K) and their ``mean`` (X, Y, Z)."""
    parts: dict[str, dict[str, Any]] = {
        "series": packed(reduced.series) | {name: getattr(reduced, name) for name in ("split", *_OF_TIME)},
        "components": packed(components),
        "mean": {"mean": mean},
    }
    sweep(reduced_file(context, subject, "series").parent)
    reduced_file(context, subject, "maps").unlink(missing_ok=True)  # they came from the earlier series
    for part, arrays in parts.items():
        write_arrays(reduced_file(context, subject, part), mask=reduced.mask, **arrays)
    return [reduced_file(context, subject, part) for part in parts]


def load_reduced(context: Context, subject: str) -> Reduced:
    """What ``store_reduced`` kept of the series."""
    stored = read_arrays(reduced_file(context, subject, "series"))
    series = stored["series"] * stored["scales"]
    # Working files from before there were spectra serve the template that was built from them.
    of_time = {name: stored.get(name, np.empty(0)) for name in _OF_TIME}
    return Reduced(stored["mask"], series, int(stored["split"]), **of_time)
