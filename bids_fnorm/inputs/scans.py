"""A run read in chunks, and sampled within a mask on the analysis grid.

Chunks are (Z, Y, X, n): the voxels stay in the file's order, which is far cheaper than turning them round.
"""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property

import numpy as np
from scipy import ndimage

from bids_fnorm.blockwise import Mapped, Series
from bids_fnorm.errors import DataError
from bids_fnorm.formats.images import read_mask, stream_volumes
from bids_fnorm.formats.spill import CHUNK_VOLUMES
from bids_fnorm.grid import Grid
from bids_fnorm.inputs.study import Run
from bids_fnorm.registration.kernels import transposed
from bids_fnorm.registration.resample import Resampler, nearest_inside, resample
from bids_fnorm.registration.warp import Warp

logger = logging.getLogger(__name__)

_OPENING_VOLUMES = 8
_BRAIN_SHARE = 0.6  # of the head's mean intensity


class Scan:
    """A run's voxels. ``valid`` (X, Y, Z) are finite and vary; ``brain`` are those within its mask.

    Without a mask file, the brain is what is bright; in ``centred`` (zero-mean) data, all that varies.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.grid = run, run.header.grid
        opening = self._opening()
        self._swing = np.ptp(opening, axis=3)
        self.valid = np.ascontiguousarray(self._swing > 0)
        self.mean = opening.mean(axis=3) * self.valid
        self.brain = self.valid & read_mask(run.mask)[0] if run.mask else self.valid
        if not run.mask and self.brain.any():
            deque(self.chunks(), maxlen=0)  # the first volumes may not be steady, so the whole mean is needed
            self.brain = self.valid if self.centred else self.valid & self._bright()
        if not self.brain.any():
            raise DataError(
                f"{run.bold} has no finite, varying voxel within its mask in its first volumes. "
                f"Check the run and the mask, or add {run.name} to --exclude."
            )

    @property
    def centred(self) -> bool:
        """Whether the run has had its mean removed; known once its chunks are all read."""
        return bool(np.percentile(np.abs(self.mean[self.brain]), 95) < np.median(self._swing[self.brain]))

    def chunks(self) -> Iterator[np.ndarray]:
        """The run in finite chunks (Z, Y, X, n). Once they are all read, ``mean`` is set."""
        total, gaps = np.zeros(self.valid.size), 0
        for volumes in stream_volumes(self.run.bold, CHUNK_VOLUMES):
            rows = volumes.T.reshape(-1, self.valid.size)
            chunk = transposed(rows).reshape(*self.grid.shape[::-1], -1)
            sums = np.ones(len(rows), np.float32) @ rows
            if not np.isfinite(sums).all():
                missing = ~np.isfinite(chunk)
                gaps += int(missing[self.brain.T].sum())
                chunk = np.where(missing, self._level.T[..., None], chunk)
                sums = chunk.sum(axis=3).ravel()
            total += sums
            yield chunk
        if gaps > 0.01 * self.brain.sum() * self.run.header.volumes:
            raise DataError(
                f"{self.run.bold} has {gaps} missing values in the brain. Repair the run, or add "
                f"{self.run.name} to --exclude."
            )
        if gaps:
            logger.warning(
                "%s: %d missing values in the brain take their voxel's early median.", self.run.bold, gaps
            )
        self.mean = (
            (total / self.run.header.volumes).reshape(self.grid.shape[::-1]).T.astype(np.float32, order="C")
        )

    def as_acquired(self, series: Series) -> Series:
        """The ``series`` (V, T) of the file's volumes, with zeros in place of any that were cut out of it."""
        places, volumes = self.run.stored, self.run.volumes

        def spread(block: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(block), volumes), np.float32)
            whole[:, places] = block
            return whole

        return Mapped(spread, series) if self.run.cut else series

    def brain_on(self, grid: Grid) -> np.ndarray:
        """The voxels (X, Y, Z) of ``grid`` that are brain in this run."""
        return resample(self.brain, self.grid, grid, interpolation="nearest")

    def _opening(self) -> np.ndarray:
        """The first volumes (X, Y, Z, n), with zeros for a voxel that is not finite in all of them."""
        with closing(stream_volumes(self.run.bold, _OPENING_VOLUMES)) as chunks:  # type: ignore[type-var]
            opening = next(chunks)
        opening[~np.isfinite(opening).all(axis=3)] = 0
        return opening

    @cached_property
    def _level(self) -> np.ndarray:
        """What fills a gap, (X, Y, Z). The first volumes may not be steady, and their mean would be a spike."""
        return np.median(self._opening()[..., -_OPENING_VOLUMES // 2 :], axis=3) * self.valid

    def _bright(self) -> np.ndarray:
        level = self.mean * self.valid
        labels = ndimage.label(level > _BRAIN_SHARE * level[level > level.mean() / 8].mean())[0]
        return ndimage.binary_fill_holes(labels == 1 + np.bincount(labels.ravel(), minlength=2)[1:].argmax())


def common_mask(scans: Sequence[Scan], grid: Grid) -> np.ndarray:
    """The voxels (X, Y, Z) of ``grid`` that are brain in all of ``scans``."""
    masks = [scan.brain_on(grid) for scan in scans]
    mask = np.all(masks, axis=0)
    if mask.sum() < 100:
        raise DataError(
            f"Only {mask.sum()} voxels of the analysis grid ({grid}) are brain in all of "
            f"{', '.join(str(scan.run.bold) for scan in scans)}. Check that they are in the study's space, "
            "or name the odd one to --exclude."
        )
    return mask


class Sampler:
    """Takes a scan's chunks to ``mask`` (X, Y, Z) on ``grid``, through ``warp`` if there is one.

    The ``brain``'s edge moves with the warp, but the mask does not. Voxels of the mask that the brain has
    left take the nearest brain voxel's series, so that nothing outside bleeds in.
    """

    def __init__(self, scan: Scan, grid: Grid, mask: np.ndarray, warp: Warp | None = None) -> None:
        self._scan, turned = scan, _turned(grid)
        self._resampler = Resampler(
            _turned(scan.grid), turned, warp, valid=scan.valid.T.copy(), antialias=True
        )
        self.brain = self._resampler.mask(scan.brain.T).T
        if self.brain[mask].all():
            self._rows = np.ravel_multi_index(np.nonzero(mask)[::-1], turned.shape)
        else:
            self._rows = nearest_inside(self.brain.T, turned).T[mask]

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """The values (V, n) of one of the scan's chunks."""
        return self._resampler.at(chunk, self._rows)

    def whole(self, chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those values, and the whole resampled volumes (X, Y, Z, n) in the Fortran order of a file."""
        moved = self._resampler(chunk, is_finite=True).reshape(self.brain.size, -1)
        return moved.take(self._rows, axis=0), transposed(moved).reshape(-1, *self.brain.shape[::-1]).T

    def mean(self) -> np.ndarray:
        """The scan's mean (X, Y, Z), once its chunks are all read."""
        return self._resampler(self._scan.mean.T[..., None])[..., 0].T


def _turned(grid: Grid) -> Grid:
    """The same voxels, with the axes in the order Z, Y, X."""
    return Grid(grid.shape[::-1], grid.affine[:, [2, 1, 0, 3]])
