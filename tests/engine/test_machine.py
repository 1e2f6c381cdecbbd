"""A job's limits, from control groups laid out as Slurm, systemd and Docker do; and other systems."""

import os
import subprocess
import sys

import joblib
import pytest

from bids_fnorm.cli.main import main
from bids_fnorm.engine import machine
from bids_fnorm.engine.machine import worker_count

MB, UNLIMITED = 2**20, 9223372036854771712
JOB_1, JOB_2 = "slurm/uid_7/job_9", "system.slice/slurmstepd.scope/job_9"
THREE_WORKERS = {
    "Slurm, version 1": (
        f"5:cpu,cpuacct:/\n4:memory:/{JOB_1}/step_batch/task_0\n0::/\n",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            f"memory/{JOB_1}/memory.limit_in_bytes": 300 * MB,
            f"memory/{JOB_1}/step_batch/task_0/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/uid_7/job_8/memory.limit_in_bytes": 100 * MB,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
    "Slurm, version 2": (
        f"0::/{JOB_2}/step_batch/user/task_0\n",
        {f"{JOB_2}/memory.max": 300 * MB, f"{JOB_2}/step_batch/user/task_0/memory.max": "max"},
    ),
    "Docker, version 1": ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": 300 * MB}),
    "Docker, version 2": ("0::/\n", {"memory.max": 300 * MB, "cpu.max": "max 100000"}),
    "throttled": ("0::/user/a:b\n", {"user/memory.high": 300 * MB, "user/memory.max": 500 * MB}),
    "cores, version 1": (
        "5:cpu,cpuacct:/user/a\n",
        {"cpu/user/cpu.cfs_quota_us": 300000, "cpu/user/cpu.cfs_period_us": 100000},
    ),
    "cores, version 2": ("0::/user/a\n", {"user/cpu.max": "250000 100000"}),
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    return tmp_path


@pytest.mark.parametrize("case", THREE_WORKERS)
def test_a_job_keeps_to_its_own_control_group(system, case):
    membership, files = THREE_WORKERS[case]
    (system / "cgroup").write_text(membership)
    for name, content in files.items():
        (system / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        (system / "groups" / name).write_text(f"{content}\n")
    assert worker_count(100, None, None) == 3
    assert worker_count(100, 6, 500) == 5, "the options win"


def test_a_system_without_control_groups(system):
    assert worker_count(100, None, None) == 8
    assert machine.local_locks(system) is None


def test_windows_is_told_what_to_use(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "platform", "win32")
    assert main([str(tmp_path), str(tmp_path / "out"), "group"]) == 64
    assert "WSL" in capsys.readouterr().err and not (tmp_path / "out").exists()


BEFORE_NUMPY = """
import os, sys
sys.modules["fcntl"] = None  # as on Windows
from bids_fnorm.cli import apply, console, demo, main
console.execute(lambda: print("numpy" in sys.modules, os.environ["VECLIB_MAXIMUM_THREADS"]))
"""


def test_the_commands_limit_threads_before_numpy_loads():
    environment = os.environ | {"VECLIB_MAXIMUM_THREADS": "8"}
    assert subprocess.check_output([sys.executable, "-c", BEFORE_NUMPY], env=environment).split() == [
        b"False",
        b"1",
    ]
