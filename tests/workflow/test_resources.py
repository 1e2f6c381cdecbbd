"""Leaving out the warped runs, keeping long series on disk, and the estimates of a dry run."""

import re

import pytest
from studies import QUICK, call, written

from bids_fnorm.simulation.study import write_study

RUNS = "*_space-fnorm_desc-preproc_bold.*"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), subjects=4, voxel_mm=12).root


@pytest.fixture(scope="module")
def whole(root, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert call(root, out, "participant", *QUICK) == 0
    return out


def contents(out, pattern="*"):
    return {path.relative_to(out): path.read_bytes() for path in out.glob(f"sub-*/func/{pattern}")}


def test_without_warped_runs_all_else_is_the_same_and_a_later_call_adds_them_alone(root, whole, tmp_path):
    runs = contents(whole, RUNS)
    assert len(runs) == 8
    assert call(root, tmp_path, "participant", *QUICK, "--no-warped-runs") == 0
    assert contents(tmp_path) == {name: data for name, data in contents(whole).items() if name not in runs}
    before = written(tmp_path)
    assert call(root, tmp_path, "participant") == 0
    assert written(tmp_path) == before, "the folder remembers the option"

    assert call(root, tmp_path, "participant", "--warped-runs") == 0
    assert contents(tmp_path) == contents(whole)
    assert {path for path, time in written(tmp_path, "sub-*_*").items() if before.get(path) != time} == {
        tmp_path / name for name in runs
    }

    for name in runs:
        (tmp_path / name).unlink()
    before = written(tmp_path, "sub-*_*")
    assert call(root, tmp_path, "participant", "--no-warped-runs") == 0
    assert written(tmp_path, "sub-*_*") == before, "they can be deleted to free the disk"


def test_series_that_wait_on_disk_give_the_same_bytes(root, whole, tmp_path, monkeypatch):
    monkeypatch.setattr("bids_fnorm.formats.spill.IN_MEMORY_MB", 0)
    assert call(root, tmp_path, "participant", *QUICK) == 0
    assert contents(tmp_path) == contents(whole)


def test_a_dry_run_counts_only_the_work_and_the_files_that_are_asked_for(root, whole, tmp_path, capsys):
    def estimates(out, level, *options):
        assert call(root, out, level, *QUICK, *options, "--dry-run") == 0
        said = capsys.readouterr().out
        amount, unit = re.search(r"Time: about (\d+) (\w+)", said).groups()
        return int(amount) * {"s": 1, "min": 60, "h": 3600}[unit], int(
            re.search(r"(\d+) MB of outputs", said)[1]
        )

    seconds, disk_mb = estimates(tmp_path, "participant")
    actual_mb = sum(path.stat().st_size for path in whole.glob("sub-*/func/*")) / 1e6
    assert 0.5 < disk_mb / actual_mb < 2
    assert estimates(tmp_path, "participant", "--no-warped-runs")[1] < disk_mb
    assert estimates(whole, "participant")[0] < seconds < estimates(tmp_path, "group")[0]
