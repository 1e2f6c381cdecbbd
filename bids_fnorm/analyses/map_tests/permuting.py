"""Permutations on the workers. Everyone's maps pass through a scratch file, and are read by blocks of voxels."""

import math
import secrets
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fnorm.engine.workers import Workers
from bids_fnorm.formats.files import read_arrays, whole, write_arrays
from bids_fnorm.statistics.linear import Hypothesis, LinearTest, linear_test
from bids_fnorm.statistics.relabelling import Relabellings

# Neither follows the number of workers, so that every sum is rounded alike however the work is split.
_BLOCK = 1024  # voxels
_BATCH = 50  # relabellings


@dataclass(frozen=True, eq=False)
class Permuted:
    """The ``test``, its family-wise ``p`` (V,), the least p that was within reach, and the ``relabellings``."""

    test: LinearTest
    p: np.ndarray
    floor: float
    relabellings: Relabellings


def permuted_test(
    maps: Iterable[np.ndarray],
    hypothesis: Hypothesis,
    mask: np.ndarray,
    permutations: int,
    seed: int,
    workers: Workers,
    scratch: Path,
) -> Permuted:
    """Test ``maps`` of the V voxels in ``mask`` (X, Y, Z), reading each once. ``scratch`` is made and removed."""
    from bids_fnorm.statistics.permutation import family_wise, null_residuals  # numba is slow to import

    relabellings, path = (
        Relabellings.of(hypothesis, permutations, seed),
        scratch / f"{secrets.token_hex(8)}.maps",
    )
    numbers = relabellings.numbers
    batches = [numbers[start : start + _BATCH] for start in range(0, len(numbers), _BATCH)]
    calls = {f"permutations from {one[0]}": (path, hypothesis, permutations, seed, one) for one in batches}
    try:
        write_arrays(path.with_suffix(".npz"), mask=mask)
        with whole(path) as partial:
            test = linear_test(_stored(maps, partial, len(hypothesis.matrix)), hypothesis)
            with partial.open("r+b") as stream:
                for block in _blocks(partial, hypothesis, mask):  # each is overwritten once it has been read
                    stream.write(null_residuals(block, hypothesis.model).tobytes())
        done = workers.each("Permuting", _maxima, calls, noun="batch", quiet=True)
        maxima = [value for _, found in done for value in found]
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    found = family_wise(test.heights, mask, np.array(maxima), relabellings.exhaustive)
    return Permuted(test, found.p, found.floor, relabellings)


def _stored(maps: Iterable[np.ndarray], path: Path, subjects: int) -> Iterator[np.ndarray]:
    """Pass ``maps`` on, and write them to ``path`` as one block (N, measures, voxels) after another."""
    with path.open("wb") as stream:
        for subject, given in enumerate(maps):
            values = np.atleast_2d(given).astype(np.float32)
            for start in range(0, values.shape[1], _BLOCK):
                part = values[:, start : start + _BLOCK]
                stream.seek(subjects * values[:, :start].nbytes + subject * part.nbytes)
                stream.write(part.tobytes())
            yield given


def _blocks(path: Path, hypothesis: Hypothesis, mask: np.ndarray) -> Iterator[np.ndarray]:
    voxels = int(mask.sum())
    with path.open("rb") as stream:
        for start in range(0, voxels, _BLOCK):
            shape = (len(hypothesis.matrix), hypothesis.measures, min(_BLOCK, voxels - start))
            yield np.frombuffer(stream.read(4 * math.prod(shape)), np.float32).reshape(shape)


def _maxima(path: Path, hypothesis: Hypothesis, permutations: int, seed: int, numbers: range) -> list[float]:
    from bids_fnorm.statistics.permutation import null_maxima

    mask = read_arrays(path.with_suffix(".npz"))["mask"]
    bases = Relabellings.of(hypothesis, permutations, seed).bases(numbers)
    return null_maxima(_blocks(path, hypothesis, mask), hypothesis.model, bases, mask).tolist()
