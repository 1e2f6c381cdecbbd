"""The studies that speed.py times: make_cohort.py's, without its rest, and in fMRIPrep's 2 mm box."""

import shutil
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from harness import cohort
from nibabel.affines import from_matvec

from bids_fnorm import Grid, resample
from bids_fnorm.formats.headers import read_header
from bids_fnorm.formats.images import read_mask, series_writer, stream_volumes, write_image
from bids_fnorm.registration.interpolation import time_first
from bids_fnorm.registration.resample import Resampler

FINE = Grid((97, 115, 97), from_matvec(2 * np.eye(3), [-96.5, -132.5, -78.5]))
FINE_SUBJECTS = 6
LONG_VOLUMES = 1200

_BACKGROUND, _NOISE_SD = 100, 14  # as make_cohort.py's
_CHUNK = 16


def plain(work: Path) -> Path:
    """16 subjects at 3 mm, each with 200 volumes of rest and two tasks of 160."""
    return cohort(work / "float32", "--float32") / "bids"


def without_rest(work: Path) -> Path:
    """The same task runs alone."""
    return _derived(work, "no-rest", lambda path: "task-rest" not in path.name)


def fine(work: Path) -> Path:
    """The first subjects at 2 mm."""
    subjects = [f"sub-{number:02d}" for number in range(1, FINE_SUBJECTS + 1)]
    return _derived(work, "fine", lambda path: path.name[:6] in subjects, _refined)


def long(work: Path) -> Path:
    """One subject at 2 mm, whose rest and one task are repeated to ``LONG_VOLUMES``, with fresh noise."""

    def lengthened(source: Path, target: Path) -> None:
        if source.name.endswith("_timeseries.tsv"):
            header, *rows = source.read_text().splitlines(keepends=True)
            target.write_text("".join([header, rows[0], *islice(cycle(rows[1:]), LONG_VOLUMES - 1)]))
        else:
            _refined(source, target, LONG_VOLUMES)

    return _derived(
        work, "long", lambda path: path.name[:6] == "sub-01" and "memory" not in path.name, lengthened
    )


def _derived(
    work: Path, name: str, wanted, convert=lambda source, target: target.hardlink_to(source)
) -> Path:
    """The ``wanted`` files of the plain study's subjects, each through ``convert``; made if it is not there."""
    source, study, partial = plain(work), work / name, work / f"{name}-partial"
    if not study.exists():
        shutil.rmtree(partial, ignore_errors=True)
        for path in source.rglob("*.*"):
            if wanted(path) or not path.name.startswith("sub-"):
                target = partial / path.relative_to(source)
                target.parent.mkdir(parents=True, exist_ok=True)
                convert(path, target)
        partial.rename(study)
    return study


def _refined(source: Path, target: Path, volumes: int | None = None) -> None:
    """An image on the ``FINE`` grid. A run gets noise in every voxel, so that it compresses as real ones do."""
    if not source.name.endswith(".nii.gz"):
        shutil.copy(source, target)
        return
    header = read_header(source)
    if header.volumes == 1:
        write_image(target, resample(read_mask(source)[0], header.grid, FINE, interpolation="nearest"), FINE)
        return
    resampler, rng = Resampler(header.grid, FINE), np.random.default_rng(list(source.name.encode()))
    background = np.asfortranarray(~resampler.mask(np.ones(header.grid.shape, bool))) * np.float32(
        _BACKGROUND
    )
    noise = _NOISE_SD * rng.standard_normal(2**24, np.float32)  # each volume takes a stretch of it
    left = volumes or header.volumes
    with series_writer(target, FINE, left, header.tr, None) as write:
        for chunk in cycle(stream_volumes(source, _CHUNK)):
            moved = time_first(resampler(chunk[..., :left]))
            for volume in moved.T:
                start = rng.integers(noise.size - volume.size)
                volume += background.T + noise[start : start + volume.size].reshape(volume.shape)
            write(moved)
            if not (left := left - moved.shape[3]):
                break
