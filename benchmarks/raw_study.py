"""Run one simulated study twice, given preprocessed and given raw, and correlate the group t maps.

Usage: python benchmarks/raw_study.py FOLDER [STUDY]

STUDY is a BIDS root with derivatives/fmriprep; by default one of 12 subjects is simulated.
"""

import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_fnorm.dataset.simulation import write_study

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from raw_heads import values_at, world, write_raw_study


def main(folder: Path, study: Path | None) -> None:
    if study is None:
        study = folder / "given"
        if not study.exists():
            write_study(study, subjects=12, voxel_mm=3.0)
    if not (folder / "raw").exists():
        write_raw_study(study, folder / "raw", (64, 64, 29), (3.75, 3.75, 5))
    for root, out in ((study, "given-out"), (folder / "raw", "raw-out")):
        for level in ("participant", "group"):
            subprocess.run(["bids-fnorm", root, folder / out, level], check=True)

    for path in sorted((folder / "given-out/group").glob("task-*_stat-t_statmap.nii.gz")):
        given, raw = nib.load(path), nib.load(folder / "raw-out/group" / path.name)
        points, t = world(given.affine, given.shape), given.get_fdata()
        covered = values_at(1.0 * (raw.get_fdata() != 0), raw.affine, points) > 0.999
        both = covered & (t != 0)
        r = np.corrcoef(t[both], values_at(raw.get_fdata(), raw.affine, points[both]))[0, 1]
        print(f"{path.name}: r = {r:.3f} over {both.sum() / (t != 0).sum():.0%} of the given mask")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]) if len(sys.argv) > 2 else None)
