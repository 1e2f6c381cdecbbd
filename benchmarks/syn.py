"""Multichannel ANTs SyN on network maps: the peer in the accuracy and speed benchmarks."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import ants
import nibabel as nib
import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class Setting:
    """Smoothing and high-pass (FWHM in mm; 0 for none) of the maps, then SyN's own settings."""

    smooth_mm: float
    high_pass_mm: float
    flow_sigma: float
    total_sigma: float
    iterations: tuple[int, ...]


DEFAULT = Setting(6, 0, 3, 0, (40, 20, 0))
CANDIDATES = (
    DEFAULT,
    Setting(6, 0, 3, 3, (20, 10)),
    Setting(6, 20, 3, 1, (20, 10)),
    Setting(6, 20, 12, 0.5, (20, 10)),
    Setting(3, 12, 12, 0.5, (20, 10)),
    Setting(3, 12, 20, 0, (0, 15)),
)
COARSE_CANDIDATES = (
    Setting(0, 40, 3, 0.5, (15,)),
    Setting(0, 0, 3, 0.5, (15,)),
    Setting(0, 40, 1, 0.25, (15,)),
)
BEST = CANDIDATES[2]  # on the reference data's simulated study


def prepared(maps, mask, affine, setting):
    """``maps`` (X, Y, Z, C), extended past the mask, filtered and scaled."""
    sigma = 1 / 2.355 / np.append(nib.affines.voxel_sizes(affine), np.inf)
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    maps = maps[tuple(nearest)]
    filtered = ndimage.gaussian_filter(maps, setting.smooth_mm * sigma)
    if setting.high_pass_mm:
        filtered -= ndimage.gaussian_filter(maps, setting.high_pass_mm * sigma)
    return filtered * mask[..., None] / filtered[mask].std(axis=0)


def register(moving, fixed, affine, setting, prefix):
    """Align ``moving`` with ``fixed``, both (X, Y, Z, C); returns the path of the ITK field."""

    def image(volumes, channel):
        one = nib.Nifti1Image(np.float32(volumes[..., channel]), affine)
        one.header.set_xyzt_units("mm", "sec")
        return ants.from_nibabel_nifti(one)

    extras = [("MeanSquares", image(fixed, c), image(moving, c), 1, 0) for c in range(1, moving.shape[3])]
    done = ants.registration(
        image(fixed, 0),
        image(moving, 0),
        "SyNOnly",
        initial_transform="Identity",
        syn_metric="meansquares",
        flow_sigma=setting.flow_sigma,
        total_sigma=setting.total_sigma,
        reg_iterations=setting.iterations,
        multivariate_extras=extras,
        outprefix=str(prefix),
    )
    return next(path for path in done["fwdtransforms"] if path.endswith("Warp.nii.gz"))


def warp_subjects(ours, out, setting, subjects=None):
    """Align the network maps in the output folder ``ours`` with the others' mean, and write the fields to ``out``."""
    image = nib.load(ours / "tpl-fnorm/tpl-fnorm_desc-brain_mask.nii.gz")
    mask, paths = image.get_fdata() > 0, sorted(ours.glob("sub-*/func/*_desc-networks_components.nii.gz"))
    maps = {path.parts[-3].removeprefix("sub-"): nib.load(path).get_fdata(dtype="f4") for path in paths}
    total = sum(maps.values())
    for subject in subjects or maps:
        path = out / f"sub-{subject}/func/sub-{subject}_to-fnorm_mode-image_xfm.nii.gz"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            pair = [
                prepared(own, mask, image.affine, setting) for own in (maps[subject], total - maps[subject])
            ]
            with tempfile.TemporaryDirectory(dir=out) as scratch:
                shutil.move(register(*pair, image.affine, setting, Path(scratch) / "a"), path)
    return out
