"""ANTs on arrays. It is given RAS coordinates as they are, so what it returns is in RAS too.

Every voxel is sampled and one thread is used, so nothing here is random.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from bids_fnorm.grid import Grid
from bids_fnorm.preprocessing.volume import Volume
from bids_fnorm.registration.warp import Warp


class RegistrationError(Exception):
    """Two images could not be aligned. The message says why, in words for the report."""


def without_bias(volume: Volume) -> Volume:
    """``volume`` with its smooth shading removed by N4, and its brightest specks clipped."""
    small = volume.coarsened(8.0)
    mask = small.foreground() & (small.values > 0)
    if min(mask.shape) < 2 or mask.sum() < 100:
        raise RegistrationError("the image shows no head")
    field = _ants().n4_bias_field_correction(
        _image(Volume(np.maximum(small.values, 1e-3 * small.values.max()), small.grid)),
        _image(Volume(mask, small.grid)),
        shrink_factor=1,
        convergence={"iters": [20, 20], "tol": 1e-4},
        spline_param=[1, 1, 1],
        return_bias_field=True,
    )
    flat = volume.values / Volume(field.numpy(), small.grid).onto(volume.grid).values
    return Volume(np.clip(flat, 0, np.percentile(flat[flat > 0], 99.5)), volume.grid)


def fit_linear(
    fixed: Volume, region: np.ndarray, moving: Volume, start: np.ndarray, kind: str, iterations: int = 60
) -> np.ndarray:
    """(4, 4) from points of ``fixed`` to those of ``moving``, by mutual information within ``region``.

    ``kind`` is "Rigid", "Similarity" or "Affine": what may change from ``start`` (4, 4).
    """
    # ANTs turns about the origin, which a scanner may have put far from the head.
    centring = from_matvec(np.eye(3), -fixed.grid.world(np.argwhere(region).mean(axis=0)))
    centred = Volume(fixed.values, Grid(fixed.grid.shape, centring @ fixed.grid.affine))
    stage = [
        "--transform",
        f"{kind}[{fixed.grid.voxel_mm.min() / 4}]",
        "--convergence",
        f"[{iterations},1e-6,8]",
    ]
    stage += ["--shrink-factors", "1", "--smoothing-sigmas", "0"]
    with tempfile.TemporaryDirectory() as folder:
        _register(centred, region, moving, start @ np.linalg.inv(centring), stage, Path(folder))
        found = _ants().read_transform(f"{folder}/0GenericAffine.mat", precision="double")
    matrix, centre = np.reshape(found.parameters[:9], (3, 3)), np.array(found.fixed_parameters)
    return from_matvec(matrix, found.parameters[9:] + centre - matrix @ centre) @ centring


def fit_syn(fixed: Volume, region: np.ndarray, moving: Volume, affine: np.ndarray) -> Warp:
    """The SyN warp on ``fixed``'s grid: its point ``x`` lies at ``affine @ warp.map(x)`` in ``moving``."""
    # Broad updates: neither a template nor an EPI has fine detail, and they carry into uniform tissue.
    stage = ["--transform", "SyN[0.3,9,0]", "--convergence", "[30x12,1e-7,10]"]
    stage += ["--shrink-factors", "2x1", "--smoothing-sigmas", "0.7x0vox"]
    with tempfile.TemporaryDirectory() as folder:
        _register(fixed, region, moving, affine, stage, Path(folder))
        return Warp(fixed.grid, _ants().image_read(f"{folder}/1Warp.nii.gz").numpy())


def _register(
    fixed: Volume, region: np.ndarray, moving: Volume, start: np.ndarray, stage: list[str], folder: Path
) -> None:
    ants = _ants()
    first = ants.create_ants_transform(matrix=start[:3, :3], translation=start[:3, 3], precision="double")
    ants.write_transform(first, str(folder / "start.mat"))
    # ANTs reads these through pointers, without converting: a mask of any other type would be garbage.
    images = [_image(fixed), _image(moving), _image(Volume(region, fixed.grid)).clone("unsigned char")]
    one, other, mask = map(ants.internal.get_pointer_string, images)
    arguments = ["--dimensionality", "3", "--float", "1", "--output", f"{folder}/"]
    arguments += [
        "--initial-moving-transform",
        str(folder / "start.mat"),
        "--collapse-output-transforms",
        "1",
    ]
    arguments += ["--metric", f"Mattes[{one},{other},1,32,None]", "--masks", f"[{mask},NA]"]
    try:
        ants.registration([*arguments, *stage], None)
    except RuntimeError as error:
        raise RegistrationError("ANTs stopped, as it does when the images barely overlap") from error


def _image(volume: Volume) -> Any:
    affine, spacing = volume.grid.affine, volume.grid.voxel_mm
    return _ants().from_numpy(
        np.asarray(volume.values, np.float32),
        origin=tuple(affine[:3, 3]),
        spacing=tuple(spacing),
        direction=affine[:3, :3] / spacing,
    )


def _ants() -> Any:
    # Threads sum in any order, which changes the result. Subjects run side by side instead.
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    return ants
