"""Gaussian smoothing of whole volumes, and of series within a mask."""

from collections.abc import Sequence

import numpy as np

from bids_fnorm import lanes
from bids_fnorm.compiled import kernel
from bids_fnorm.grid import FWHM_PER_SIGMA, mask_rows
from bids_fnorm.separable import along_axes


def smooth(volumes: np.ndarray, fwhm_mm: float, voxel_mm: np.ndarray) -> np.ndarray:
    """Smooth ``volumes`` (X, Y, Z, ...), taking zeros beyond the box. Returns float32."""
    volumes = np.asarray(volumes, np.float32)
    if fwhm_mm <= 0:
        return volumes
    sigmas = fwhm_mm / FWHM_PER_SIGMA / np.asarray(voxel_mm)
    return along_axes(volumes, [_gaussian(n, s) for n, s in zip(volumes.shape[:3], sigmas, strict=True)])


def smooth_within(values: np.ndarray, mask: np.ndarray, fwhm_mm: float, voxel_mm: np.ndarray) -> np.ndarray:
    """Smooth in-mask ``values`` (V, N) among themselves, so that nothing bleeds in at the edge."""
    return Smoother(mask, fwhm_mm, voxel_mm)(values)


class Smoother:
    """``smooth_within``, made ready once for all the chunks of a series."""

    def __init__(self, mask: np.ndarray, fwhm_mm: float, voxel_mm: np.ndarray) -> None:
        sides = [_taps(fwhm_mm / FWHM_PER_SIGMA / size) for size in voxel_mm] if fwhm_mm > 0 else []
        # As tuples their lengths are known when the kernel is compiled, so its sums are unrolled.
        self._taps = [(*side[:0:-1], *side) for side in sides]
        cropped = mask[bounding_box(mask)]
        margins = [(len(side) - 1,) * 2 for side in sides] or 0
        self._rows = np.pad(np.ascontiguousarray(mask_rows(cropped), np.int32), margins, constant_values=-1)
        self._gains = 1 / smooth(cropped, fwhm_mm, voxel_mm)[cropped]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Smooth ``values`` (V, N)."""
        if len(values) != len(self._gains):
            raise ValueError(f"{len(values)} rows do not fill a mask of {len(self._gains)} voxels")
        if not self._taps:
            return np.array(values, np.float32)
        out = lanes.empty(*values.shape)
        plane = lanes.empty((1 + self._rows.shape[1]) * self._rows.shape[2] * lanes.WIDTH)
        plane[:] = 0
        _smooth_rows(
            lanes.flat(values), values.shape[1], self._rows, self._gains, *self._taps, plane, out.ravel()
        )
        return out


def bounding_box(mask: np.ndarray, margins: Sequence[int] = (0, 0, 0)) -> tuple[slice, ...]:
    """The least box around ``mask`` (X, Y, Z), wider by ``margins`` voxels where the grid has room."""
    box = []
    for axis, margin in enumerate(margins):
        used = np.atleast_1d(mask.any(axis=tuple(other for other in range(3) if other != axis)))
        first, past = int(used.argmax()), len(used) - int(used[::-1].argmax())
        box.append(slice(max(first - margin, 0), min(past + margin, len(used))))
    return tuple(box)


@kernel
def _smooth_rows(
    values: np.ndarray,
    count: int,
    rows: np.ndarray,
    gains: np.ndarray,
    tx: tuple[np.float32, ...],
    ty: tuple[np.float32, ...],
    tz: tuple[np.float32, ...],
    plane: np.ndarray,
    out: np.ndarray,
) -> None:
    """One ``plane`` at a time, so that nothing is spread over the whole box.

    ``rows`` has a margin of -1 as wide as the taps reach, and ``plane`` a spare line at its end.
    """
    (nx, ny, nz), span, width, table = rows.shape, lanes.USUAL, lanes.WIDTH, rows.ravel()
    rx, ry, rz = len(tx) // 2, len(ty) // 2, len(tz) // 2
    for start in range(0, count, width):
        for x in range(rx, nx - rx):
            for y in range(ry, ny - ry):
                for place in range(y * nz + rz, (y + 1) * nz - rz):
                    total = lanes.zeros(span)
                    for tap in range(len(tx)):
                        row = table[np.uint64((x - rx + tap) * ny * nz + place)]
                        if row >= 0:
                            total = lanes.plus(total, tx[tap], lanes.load(values, row * count + start, span))
                    lanes.store(plane, place * width, total, width)
            for y in range(ry, ny - ry):
                for z in range(rz, nz - rz):
                    total = lanes.zeros(span)
                    for tap in range(len(ty)):
                        total = lanes.plus(
                            total, ty[tap], lanes.load(plane, ((y - ry + tap) * nz + z) * width, span)
                        )
                    lanes.store(plane, (ny * nz + z) * width, total, width)
                for z in range(rz, nz - rz):
                    row = rows[x, y, z]
                    if row >= 0:
                        total = lanes.zeros(span)
                        for tap in range(len(tz)):
                            total = lanes.plus(
                                total, tz[tap], lanes.load(plane, (ny * nz + z - rz + tap) * width, span)
                            )
                        total = lanes.plus(lanes.zeros(span), gains[row], total)
                        lanes.store(out, row * count + start, total, count - start)


def _taps(sigma: float) -> np.ndarray:
    """A Gaussian's weights from its centre outwards, to four ``sigma`` (in voxels)."""
    taps = np.exp(-0.5 * (np.arange(int(4 * sigma + 0.5) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


def _gaussian(size: int, sigma: float) -> np.ndarray:
    offsets = np.abs(np.arange(size)[:, None] - np.arange(size))
    return np.append(_taps(sigma), np.zeros(size, np.float32))[offsets]
