"""A subject's brain, as it lies in each arm."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_fnorm.formats.images import read_image
from bids_fnorm.registration.interpolation import sample, time_last
from bids_fnorm.registration.warp import Warp
from bids_fnorm.report.subject.planes import Plane, bounding_box

_DARKEST, _BRIGHTEST = 0.2, 0.55  # dim, so that colours stand out


@dataclass(frozen=True, eq=False)
class Brain:
    """The subject's unwarped image in ``grey`` (X, Y, Z) from 0 to 1, the group's ``mask``, and the ``warp``."""

    grey: np.ndarray
    mask: np.ndarray
    warp: Warp

    @cached_property
    def box_mm(self) -> np.ndarray:
        """The corners (2, 3) of what the pictures show."""
        return bounding_box(self.mask, self.warp.grid)

    def plane(self, axis: int, position_mm: float) -> Plane:
        """A cut across one of the world's axes."""
        return Plane(axis, float(position_mm), self.box_mm)

    def sources(self, plane: Plane, arm: str) -> np.ndarray:
        """Where in the unwarped brain, in mm (rows, columns, 3), each pixel of an ``arm`` comes from."""
        return self.warp.map(plane.points) if arm == "after" else plane.points

    def at(self, volume: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
        """``volume`` (X, Y, Z) at ``points_mm`` (..., 3), interpolated linearly; zero beyond its box."""
        voxels = self.warp.grid.voxels(points_mm).astype(np.float32)
        x, y, z = np.moveaxis(
            np.clip(np.minimum(voxels + 1, np.array(volume.shape, np.float32) - voxels), 0, 1), -1, 0
        )
        if volume.flags.f_contiguous:  # transposed, a file's order needs no copy
            volume, voxels = volume.T, voxels[..., ::-1]
        return sample(volume, voxels, "linear") * (x * y * z)


def read_brain(means: Iterable[Path], mask: np.ndarray, warp: Warp) -> Brain:
    """The brain in the widest of the subject's ``means``; a plain shape if none of them shows one.

    Unlike a standard anatomy, their own image is right in any space.
    """
    images = (read_image(path)[0][mask] for path in means if path.exists())
    mean = max(images, key=np.count_nonzero, default=np.zeros(1))
    grey = np.where(mask, np.float32(_DARKEST), np.float32(0))
    if (mean > 0).sum() > 9 * (mean < 0).sum():  # denoised runs have a mean of zero, which shows nothing
        window = np.percentile(mean[mean > 0], [5, 99.5])
        grey[mask] = np.interp(mean, window, [_DARKEST, _BRIGHTEST])
    return Brain(grey, mask, Warp(warp.grid, time_last(warp.displacement_mm)))
