"""Real transfer between tasks: warps fitted to seven tasks' t maps of five people, scored on the eighth."""

import argparse
import tempfile
from pathlib import Path

import harness
import nibabel as nib
import numpy as np
import pandas as pd
from printing import print_table

from bids_fnorm import Grid, Warp, align_maps, resample
from bids_fnorm.analyses.verdict.smoothness import Smoothness
from bids_fnorm.correlation import standardized_columns
from bids_fnorm.formats.itk import read_field
from bids_fnorm.grid import unmask
from bids_fnorm.registration.resample import extended
from bids_fnorm.smoothing import smooth_within

FWHM_MM = 6.0


def load():
    """Standardized maps (subjects, X, Y, Z, tasks) within the voxels that all cover, their grid, and the tasks."""
    files = [
        sorted(folder.glob("*.nii.gz")) for folder in sorted((harness.SHARED / "data/tasks8").glob("sub-*"))
    ]
    maps = np.array(
        [np.stack([nib.load(path).get_fdata(dtype="f4") for path in own], axis=-1) for own in files]
    )
    mask = (maps != 0).all(axis=(0, 4))
    maps = np.array([unmask(standardized_columns(own[mask]).T, mask) for own in maps])
    tasks = [path.name.split("_")[1].removeprefix("task-") for path in files[0]]
    return maps, mask, Grid(mask.shape, nib.load(files[0][0]).affine), tasks


def ours(own, target, mask, grid):
    return align_maps(own, target, mask, grid).displacement_mm


def ants_syn(own, target, mask, grid):
    import syn

    pair = (syn.prepared(maps, mask, grid.affine, syn.BEST) for maps in (own, target))
    with tempfile.TemporaryDirectory() as scratch:
        return read_field(Path(syn.register(*pair, grid.affine, syn.BEST, Path(scratch) / "a")))[0]


def gains(held_out, fields, mask, grid):
    """The rise in the mean correlation between people's ``held_out`` maps (subjects, X, Y, Z), in each arm."""
    volumes, smoothness = (
        [extended(own[mask, None], mask, grid) for own in held_out],
        Smoothness(mask, grid.voxel_mm),
    )

    def scored(values):
        return standardized_columns(smooth_within(values, mask, FWHM_MM, grid.voxel_mm))

    def moved(by):
        return [
            scored(resample(own, grid, grid, Warp(grid, field))[mask])
            for own, field in zip(volumes, by, strict=True)
        ]

    arms = {"before": moved(0 * fields), "own": moved(fields), "swapped": moved(np.roll(fields, 1, axis=0))}
    arms["blurred"] = [
        standardized_columns(smoothness.blurred(before, scored(before), smoothness.fwhm_mm(after)))
        for before, after in zip(arms["before"], arms["own"], strict=True)
    ]
    r = {
        arm: np.corrcoef(np.hstack(maps).T)[np.triu_indices(len(maps), 1)].mean()
        for arm, maps in arms.items()
    }
    return {arm: value - r["before"] * (arm != "before") for arm, value in r.items()}


def transfer(title, fit, count):
    maps, mask, grid, tasks = load()
    rows = {}
    for held, task in enumerate(tasks[:count]):
        others = np.delete(maps, held, axis=4)
        fields = np.array(
            [fit(own, (others.sum(axis=0) - own) / (len(maps) - 1), mask, grid) for own in others]
        )
        rows[task] = gains(maps[..., held], fields - fields.mean(axis=0), mask, grid)
    table = pd.DataFrame(rows).T
    print_table(table.map("{:+.3f}".format).reset_index(names=title).to_dict("records"))
    arms = {"own": "Own warp", "swapped": "Another person's", "blurred": "Blur alone"}
    return {
        f"Mean of {len(table)} tasks": title,
        "Correlation before": f"{table['before'].mean():.2f}",
        **{column: f"{table[arm].mean():+.3f}" for arm, column in arms.items()},
        "Tasks that gain": (table["own"] > 0).sum(),
    }


if __name__ == "__main__":
    methods = {"ours": ("`align_maps`", ours), "syn": ("ANTs SyN", ants_syn)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(methods), default=list(methods))
    parser.add_argument("--tasks", type=int, default=8, help="how many are held out in turn")
    chosen = parser.parse_args()
    print_table([transfer(*methods[method], chosen.tasks) for method in chosen.only])
