"""A subject whose one network lies a known distance from the group's, on grids stored in several ways."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from bids_fnorm.formats.files import write_json
from bids_fnorm.formats.images import write_image
from bids_fnorm.grid import Grid, voxel_centres
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template
from bids_fnorm.registration.warp import Warp
from bids_fnorm.report.subject.runs import RunCourse

BLOB_MM = np.array([-26.0, 22.0, 10.0])
SHIFT_MM = np.array([8.0, -12.0, 0.0])
MARKUP = "<img src=x onerror='window.ran=1'>"


def _centred(shape, matrix):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = matrix, -np.array(matrix) @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


GRIDS = {
    "RAS": _centred((36, 42, 32), np.diag([4.0, 4, 4])),
    "LPS": _centred((36, 42, 32), np.diag([-4.0, -4, 4])),
    "PIL": _centred((42, 26, 48), [[0, 0, -3], [-4, 0, 0], [0, -5, 0]]),
    "oblique": _centred((42, 42, 40), Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix() * [-4, 4, 4]),
}


def blob(grid, centre_mm):
    return np.exp(-np.square(voxel_centres(grid) - centre_mm).sum(axis=3) / (2 * 9**2)).astype(np.float32)


def plant(out, grid, count=1, unchosen=()):
    """Write what the page reads of subject 01. Returns the template, and the warp that aligns them."""
    mask = np.square(voxel_centres(grid) / [62, 75, 55]).sum(axis=3) < 1
    chosen = np.isin(np.arange(count), unchosen, invert=True)
    table = pd.DataFrame({"component": np.arange(count) + 1, "name": MARKUP, "chosen": chosen})
    group = np.stack([8 * blob(grid, BLOB_MM)] * count, axis=3)
    own = np.stack([0.3 * blob(grid, BLOB_MM + SHIFT_MM)] * chosen.sum(), axis=3)
    warp = Warp(grid, np.tile(SHIFT_MM.astype(np.float32), (*grid.shape, 1)))
    write_image(names.subject_networks(out, "01"), own, grid)
    write_image(names.jacobian(out, "01"), warp.jacobian(), grid)
    quality = {"displacement_mm": 14.4, "max_displacement_mm": 14.4, "min_jacobian": 1.0, "flags": []}
    write_json(names.subject_quality(out, "01"), quality)
    return Template(grid, mask, group, table, group, 0 * warp.displacement_mm, {}, None), warp


def course():
    """Sixty volumes, of which the first two are not steady, with a jolt at the twenty-first."""
    volumes, fd = np.arange(60), np.full(60, 0.1)
    fd[20:22] = 1.5, 1.0
    columns = {"go": volumes % 20 < 5, MARKUP: volumes % 20 > 14, "drift": volumes, "constant": 1}
    steady = volumes >= 2
    return RunCourse(
        fd, 0.9, steady, steady & (fd < 0.9), 2.0, pd.DataFrame(columns, dtype=float), ["go", MARKUP]
    )


def rows_of(count):
    """Rows of ``runs.tsv``."""
    shared = {"task": "a", "volumes": 60, "censored": 0.03, "mean_fd_mm": 0.1, "coverage": np.nan}
    uses = {"fit": False, "verdict": True, "model": True, "left_out": None}
    return pd.DataFrame([{"name": f"sub-01_task-a_run-{n:02}"} | shared | uses for n in range(count)])
