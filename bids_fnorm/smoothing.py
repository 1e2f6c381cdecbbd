"""Gaussian smoothing of whole volumes, and of series within a mask."""

from collections.abc import Sequence

import numpy as np

from bids_fnorm import lanes
from bids_fnorm.compiled import kernel
from bids_fnorm.grid import FWHM_PER_SIGMA, mask_rows


def along_axes(volumes: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each spatial axis of ``volumes`` (X, Y, Z, ...) by its matrix (new size, old size)."""
    x, y, z = matrices
    rest = volumes.shape[3:]
    out = x @ volumes.reshape(x.shape[1], -1)
    out = y @ out.reshape(len(x), y.shape[1], -1)
    out = z @ out.reshape(len(x) * len(y), z.shape[1], -1) if rest else out.reshape(-1, z.shape[1]) @ z.T
    return out.reshape(len(x), len(y), len(z), *rest)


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
        self._taps = [_taps(fwhm_mm / FWHM_PER_SIGMA / size) for size in voxel_mm] if fwhm_mm > 0 else None
        cropped = mask[bounding_box(mask)]
        self._rows = np.ascontiguousarray(mask_rows(cropped), np.int32)
        self._gains = 1 / smooth(cropped, fwhm_mm, voxel_mm)[cropped]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Smooth ``values`` (V, N)."""
        if len(values) != len(self._gains):
            raise ValueError(f"{len(values)} rows do not fill a mask of {len(self._gains)} voxels")
        if self._taps is None:
            return np.array(values, np.float32)
        out, plane = (
            lanes.empty(*values.shape),
            lanes.empty((1 + self._rows.shape[1]) * self._rows.shape[2] * lanes.WIDTH),
        )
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
    tx: np.ndarray,
    ty: np.ndarray,
    tz: np.ndarray,
    plane: np.ndarray,
    out: np.ndarray,
) -> None:
    """One ``plane`` at a time, with a spare line at its end, so that nothing is spread over the whole box."""
    (nx, ny, nz), width = rows.shape, lanes.WIDTH
    for start in range(0, count, width):
        for x in range(nx):
            for y in range(ny):
                for z in range(nz):
                    total = lanes.zeros()
                    for other in range(max(x - len(tx) + 1, 0), min(x + len(tx), nx)):
                        row = rows[other, y, z]
                        if row >= 0:
                            total = lanes.plus(
                                total, tx[abs(other - x)], lanes.load(values, row * count + start)
                            )
                    lanes.store(plane, (y * nz + z) * width, total, width)
            for y in range(ny):
                for z in range(nz):
                    total = lanes.zeros()
                    for other in range(max(y - len(ty) + 1, 0), min(y + len(ty), ny)):
                        total = lanes.plus(
                            total, ty[abs(other - y)], lanes.load(plane, (other * nz + z) * width)
                        )
                    lanes.store(plane, (ny * nz + z) * width, total, width)
                for z in range(nz):
                    row = rows[x, y, z]
                    if row >= 0:
                        total = lanes.zeros()
                        for other in range(max(z - len(tz) + 1, 0), min(z + len(tz), nz)):
                            total = lanes.plus(
                                total, tz[abs(other - z)], lanes.load(plane, (ny * nz + other) * width)
                            )
                        lanes.store(
                            out,
                            row * count + start,
                            lanes.plus(lanes.zeros(), gains[row], total),
                            count - start,
                        )


def _taps(sigma: float) -> np.ndarray:
    """A Gaussian's weights from its centre outwards, to four ``sigma`` (in voxels)."""
    taps = np.exp(-0.5 * (np.arange(int(4 * sigma + 0.5) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


def _gaussian(size: int, sigma: float) -> np.ndarray:
    offsets = np.abs(np.arange(size)[:, None] - np.arange(size))
    return np.append(_taps(sigma), np.zeros(size, np.float32))[offsets]
