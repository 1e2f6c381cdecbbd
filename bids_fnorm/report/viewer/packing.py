"""Volumes of whole numbers, made small enough to embed. ``assets/volumes.js`` restores them exactly."""

import base64
import zlib
from typing import Any

import numpy as np

from bids_fnorm.grid import Grid

LARGEST = 2**26  # so that three differences and a sign still fit 32 bits


def packed(levels: np.ndarray, grid: Grid, smooth: bool) -> dict[str, Any]:
    """Integer ``levels`` (X, Y, Z) up to ``LARGEST`` in size, cropped to what is not 0, and deflated.

    A ``smooth`` volume is stored as its differences along every axis, which are far smaller than its values.
    """
    box = bounding_box(levels != 0)
    values = np.ascontiguousarray(levels[box], np.int32)
    for axis in range(3 * smooth):
        values = np.diff(values, axis=axis, prepend=np.int32(0))
    folded = ((values << 1) ^ (values >> 31)).astype("<u4")  # small of either sign becomes small
    width = max(1, (int(folded.max()).bit_length() + 7) // 8)
    planes = folded.reshape(-1, 1).view(np.uint8)[:, :width].T
    # Differences have no repeats to search for, only runs of zeros.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE if smooth else zlib.Z_DEFAULT_STRATEGY)
    content = deflater.compress(planes.tobytes()) + deflater.flush()
    to_voxel = np.linalg.inv(grid.affine)[:3]
    to_voxel[:, 3] -= [part.start for part in box]
    return {
        "shape": values.shape,
        "toVoxel": to_voxel.tolist(),
        "smooth": smooth,
        "content": base64.b64encode(content).decode(),
    }


def bounding_box(where: np.ndarray) -> tuple[slice, ...]:
    """The least box around ``where`` (X, Y, Z); one voxel if there is nothing."""
    found = [np.flatnonzero(where.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(int(own[0]), int(own[-1]) + 1) if own.size else slice(0, 1) for own in found)


def extent_mm(where: np.ndarray, grid: Grid) -> np.ndarray:
    """The least and greatest RAS mm, (2, 3), of the box around ``where`` (X, Y, Z), to its voxels' edges."""
    edges = [(part.start - 0.5, part.stop - 0.5) for part in bounding_box(where)]
    corners = grid.world(np.stack(np.meshgrid(*edges), axis=-1).reshape(-1, 3))
    return np.array([corners.min(axis=0), corners.max(axis=0)])
