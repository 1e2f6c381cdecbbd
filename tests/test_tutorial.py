"""The tutorial's commands run as printed, on a demo that is smaller so as to be quick."""

import re
import sys
from pathlib import Path

import pandas as pd
from follow import follow
from studies import summary

DOCS = Path(__file__).parents[1] / "docs"
SMALL_DEMO = f"""#!{sys.executable}
from bids_fnorm.cli.demo import main
from bids_fnorm.simulation import study

write = study.write_study
study.write_study = lambda folder, subjects: write(folder, subjects=7, voxel_mm=10, group_effect=0)
if __name__ == "__main__":
    raise SystemExit(main())
"""


def test_the_tutorial_leads_from_the_demo_to_a_sentence(tmp_path):
    command = tmp_path / "bin/bids-fnorm-demo"
    command.parent.mkdir()
    command.write_text(SMALL_DEMO)
    command.chmod(0o755)

    said = " ".join(follow(DOCS / "tutorial.md", tmp_path, command.parent).split())

    out = tmp_path / "demo/fnorm"
    assert summary(out)["verdict"] == "improved"
    assert f"of 7 people's held-out networks by {summary(out)['effect']['mean']:+.3f}" in said
    peak = [float(mm) for mm in re.search(r"\(MNI (-?\d+), (-?\d+), (-?\d+);", said).groups()]
    clusters = pd.read_table(out / "group/task-oddball_contrast-surprise_desc-after_clusters.tsv")
    assert (clusters[["x", "y", "z"]] - peak).abs().max(axis=1).min() <= 0.5

    follow(DOCS / "how-to/warped-runs.md", tmp_path)  # the one how-to that needs no new analysis
    assert (tmp_path / "sub-01_z.nii.gz").exists() and (tmp_path / "sub-01_rest_fnorm.nii.gz").exists()
