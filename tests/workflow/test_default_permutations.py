import numpy as np
import pandas as pd
from studies import QUICK, call

from bids_fnorm.simulation.study import write_study


def test_many_default_contrasts_get_permutations_only_once_named(tmp_path, capsys):
    root, out = tmp_path / "bids", tmp_path / "out"
    write_study(root, subjects=4, voxel_mm=12.0, rest_volumes=60, task_volumes=80)
    (root / "participants.tsv").unlink()
    for path in root.rglob("*oddball_events.tsv"):
        events = pd.read_csv(path, sep="\t")
        events["trial_type"] = np.resize(list("abcdefghij"), len(events))
        events.to_csv(path, sep="\t", index=False)

    def permuted(*options):
        assert call(root, out, "group", *QUICK, "--icasso-runs", "2", "--regularization", "4", *options) == 0
        return set(pd.read_csv(out / "group/glm/tests.tsv", sep="\t").query("permutations > 0")["contrast"])

    assert permuted() == set()
    assert "10 default contrasts" in capsys.readouterr().err
    assert permuted("--contrast", "c=c") == {"c"}
