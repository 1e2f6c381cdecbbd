"""Run one simulated task twice, given preprocessed and given raw, and correlate the group t maps."""

import sys
from pathlib import Path

import studies
from printing import print_table

# isort: split
import numpy as np

from bids_fnorm.formats.files import write_text
from bids_fnorm.formats.images import read_image
from bids_fnorm.outputs.names import ARMS
from bids_fnorm.simulation.study import write_study

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from raw_heads import agreement, write_raw_study

CONDITIONS = ("target", "standard")


def write_both(folder, subjects, voxel_mm):
    """One run of the oddball each. The raw voxels are 3.75 x 3.75 x 5 mm where the given ones are 3."""
    write_study(folder / "given", subjects, voxel_mm=voxel_mm, rest_volumes=0, task_volumes=150)
    for path in list((folder / "given").rglob("*task-nback*")):
        path.unlink()
    scale = voxel_mm / 3
    shape = tuple(round(size / scale) for size in (64, 64, 29))
    write_raw_study(folder / "given", folder / "raw", shape, tuple(scale * np.array([3.75, 3.75, 5])))
    write_text(folder / "written", "Both studies are whole.\n")


def row(given, raw, condition):
    names = [f"group/task-oddball_contrast-{condition}_desc-{arm}_stat-t_statmap.nii.gz" for arm in ARMS]
    (before, share), (after, _) = (agreement(given / name, raw / name) for name in names)
    t = read_image(given / names[0])[0]
    return {
        "Contrast": f"`{condition}`",
        "Voxels with t beyond ±4, given preprocessed": f"{np.mean(np.abs(t[t != 0]) > 4):.0%}",
        "Correlation before the functional warp": f"{before:.2f}",
        "After": f"{after:.2f}",
        "Share of the mask that both cover": f"{share:.0%}",
    }


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, subjects=8, voxel_mm=3.0)
    folder = studies.kept(chosen.work / "raw-study", chosen.subjects, chosen.voxel_mm)
    if not (folder / "written").exists():
        write_both(folder, chosen.subjects, chosen.voxel_mm)
    contrast = [f"{condition}={condition}" for condition in CONDITIONS]
    given = studies.normalized(folder / "given", folder / "given-out", contrast=contrast)
    raw = studies.normalized(
        folder / "raw", folder / "raw-out", contrast=contrast, output_voxel_mm=chosen.voxel_mm
    )
    print(f"{len(studies.read_summary(raw)['subjects'])} of {chosen.subjects} raw subjects were analysed.")
    print_table(row(given, raw, condition) for condition in CONDITIONS)
