"""Run one simulated study twice, given preprocessed and given raw, and correlate the group t maps.

Usage: python benchmarks/raw_study.py FOLDER [STUDY]

STUDY is a BIDS root with derivatives/fmriprep; by default one of 12 subjects is simulated.
"""

import subprocess
import sys
from pathlib import Path

from bids_fnorm.dataset.simulation import write_study

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from raw_heads import agreement, write_raw_study


def main(folder: Path, study: Path | None) -> None:
    if study is None:
        study = folder / "given"
        if not study.exists():
            write_study(study, subjects=12, voxel_mm=3.0)
    if not (folder / "raw").exists():
        write_raw_study(study, folder / "raw", (64, 64, 29), (3.75, 3.75, 5))
    for root, out in ((study, "given-out"), (folder / "raw", "raw-out")):
        for level in ("participant", "group"):
            subprocess.run(
                ["bids-fnorm", root, folder / out, level, "--nprocs", "1", "--analyses", "glm"], check=True
            )

    for path in sorted((folder / "given-out/group").glob("task-*_stat-t_statmap.nii.gz")):
        correlation, share = agreement(path, folder / "raw-out/group" / path.name)
        print(f"{path.name}: r = {correlation:.3f} over {share:.0%} of the given mask")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]) if len(sys.argv) > 2 else None)
