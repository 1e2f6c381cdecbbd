"""Time the preprocessing of one 64x64x29x249 run, with and without a 1 mm T1w image."""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import harness  # noqa: F401 (sets one thread)
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from raw_heads import Head, save, start_dataset, wander

# A process of its own, so that imports and loading the template are counted.
PREPROCESS = """
import sys
from pathlib import Path
from bids_fnorm.anatomy.standard_brain import choose_space
from bids_fnorm.inputs.kinds import look_at
from bids_fnorm.inputs.raw import find_raw
from bids_fnorm.inputs.request import Demands, Selection
from bids_fnorm.workflow.raw.subject import preprocess_subject
selection = Selection(Path(sys.argv[1]), Path(sys.argv[2]))
raw = find_raw(look_at(selection).roots, selection, Demands())[0]["01"]
sys.exit(preprocess_subject(raw, selection.output_dir, choose_space(None), 3.0).failure)
"""


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    head = Head.random(rng)
    run = head.bold(rng, wander(rng, 249, centre=head.centre), (64, 64, 29), (3.75, 3.75, 5))
    for route in ("epi", "t1w"):
        root = start_dataset(folder / route)
        slices = list(np.argsort(np.r_[0:29:2, 1:29:2]) * 1.5 / 29)
        save(root / "sub-01/func/sub-01_task-rest_bold.nii.gz", *run, RepetitionTime=1.5, SliceTiming=slices)
        if route == "t1w":
            save(root / "sub-01/anat/sub-01_T1w.nii.gz", *head.t1w(rng, 1.0))
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        subprocess.run([sys.executable, "-c", PREPROCESS, root, folder / f"{route}-out"], check=True)
        wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        print(f"{route}: {wall:.0f} s elapsed, {cpu:.0f} s of CPU")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the simulated runs and the outputs")
    main(parser.parse_args().folder)
