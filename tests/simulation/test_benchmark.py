"""What ``make benchmark`` runs, at a tiny size."""

import os
import re
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "benchmarks/accuracy.py"


def test_it_needs_no_reference_data_and_carries_on_where_it_stopped(tmp_path):
    def table():
        words = [
            sys.executable,
            SCRIPT,
            tmp_path,
            "--only",
            "lifelike",
            "--subjects",
            "4",
            "--voxel-mm",
            "12",
        ]
        alone = os.environ | {"BIDS_FNORM_SHARED": str(tmp_path / "absent")}
        done = subprocess.run(words, capture_output=True, text=True, env=alone)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def written():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*/sub-*/func/*")}

    first, files = table(), written()
    assert re.search(r"\| Lifelike \| \d+% of \d\.\d mm \| [+-]?\d+% \| \+\d+% \| `\w+` \|", first)
    next(tmp_path.glob("*/default/group/summary.json")).unlink()
    assert table() == first and written() == files != {}
