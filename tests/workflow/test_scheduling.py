"""The stage rules under stress, with real processes: jobs at once, kills, full disks and Dask."""

import ctypes
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from studies import QUICK, finish, largest_difference, start, summary, written

from bids_fnorm.simulation.study import write_study

SUBJECTS = ("01", "02", "03", "04")
# At this size cross-validation may choose no warp, and equal warps would then prove nothing.
OPTIONS = (*QUICK, "--regularization", "1")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), subjects=len(SUBJECTS), voxel_mm=10).root


@pytest.fixture(scope="module")
def plain(root, tmp_path_factory):
    out = tmp_path_factory.mktemp("plain")
    finish(start(root, out, "group", *OPTIONS, "--nprocs", 1))
    return out


def until(process, condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()[0]
        time.sleep(0.005)


def appears(out, pattern):
    return lambda: any(out.glob(pattern))


def wait_for_no_survivors(process):
    """Workers share the process's output pipe, which therefore closes only when all of them have gone."""
    return process.communicate(timeout=120)[0]


def assert_same_results(out, plain):
    def contents(folder):
        images = written(folder, "*.nii.gz")
        return {path.relative_to(folder): path.read_bytes() for path in images}

    ours, theirs = contents(out), contents(plain)
    assert ours.keys() == theirs.keys()
    assert [path for path in ours if ours[path] != theirs[path]] == []
    assert summary(out)["sentence"] == summary(plain)["sentence"]


def test_one_job_a_subject_all_at_once(root, plain, tmp_path):
    jobs = [
        start(root, tmp_path, "participant", *OPTIONS, "--participant_label", s, "--nprocs", 1)
        for s in SUBJECTS
    ]
    assert sum("Group ICA:" in finish(job) for job in jobs) == 1
    assert largest_difference(tmp_path, plain) < 0.05


def test_the_numbered_levels_on_two_workers(root, plain, tmp_path):
    made = {
        "participant1": ".work/sub-04",
        "group1": "tpl-fnorm",
        "participant2": "sub-04.html",
        "group2": "group.html",
    }
    for count, level in enumerate(made, 1):
        finish(start(root, tmp_path, level, *(OPTIONS if count == 1 else ()), "--nprocs", 2))
        assert [(tmp_path / name).exists() for name in made.values()] == [True] * count + [False] * (
            4 - count
        )
    assert_same_results(tmp_path, plain)


def test_a_kill_in_every_stage_loses_nothing(root, plain, tmp_path):
    moments = (
        ".work/sub-02/*.npz",
        ".work/template/round1-*",
        "sub-02/func/.partial*_bold.nii.gz",
        "group/task-*",
    )
    for moment in moments:
        job = start(root, tmp_path, "group", *OPTIONS, "--nprocs", 1 + ("sub-02" in moment))
        until(job, appears(tmp_path, moment))
        job.kill()
        wait_for_no_survivors(job)
        assert not (tmp_path / "group.html").exists()
    finish(start(root, tmp_path, "group", "--nprocs", 1))
    assert not list(tmp_path.rglob(".partial*"))
    assert_same_results(tmp_path, plain)


def test_a_waiting_job_takes_over_when_the_lock_holder_is_killed(root, plain, tmp_path):
    holder = start(root, tmp_path, "participant", *OPTIONS, "--nprocs", 1)
    until(holder, appears(tmp_path, ".work/template/*"))
    holder.send_signal(signal.SIGSTOP)
    waiter = start(root, tmp_path, "participant", "--nprocs", 1)
    until(waiter, lambda: any("Waiting for" in log.read_text() for log in tmp_path.glob("logs/*.log")))
    holder.kill()
    wait_for_no_survivors(holder)
    finish(waiter)
    assert largest_difference(tmp_path, plain) < 0.05


@pytest.mark.parametrize(("number", "send"), [(signal.SIGTERM, os.kill), (signal.SIGINT, os.killpg)])
def test_a_signal_stops_the_workers(root, tmp_path, number, send):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    job = start(root, tmp_path, "group", *OPTIONS, "--nprocs", 2, preexec_fn=as_in_a_terminal)
    until(job, appears(tmp_path, ".work/template/round0-*"))
    send(job.pid, number)
    assert "Stopped" in finish(job, 128 + number)
    assert not list(tmp_path.glob("sub-*"))


def test_a_full_disk_is_named_and_harms_nothing(root, plain, tmp_path):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    out = shutil.copytree(plain, tmp_path / "out")
    before = {path: path.read_bytes() for path in written(out, "*.nii.gz")}
    said = finish(
        start(root, out, "participant", "--task", "oddball", "nback", "--nprocs", 1, preexec_fn=little_room),
        74,
    )
    assert "nback" in said and "Free some space" in said
    assert {path: path.read_bytes() for path in written(out, "*.nii.gz")} == before


@pytest.mark.skipif(os.geteuid() == 0 and sys.platform != "linux", reason="root can write anywhere")
def test_read_only_folders(root, tmp_path):
    def without_root_powers():
        if os.geteuid() == 0:
            assert ctypes.CDLL(None).prctl(24, 1) == 0  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE

    source, locked = shutil.copytree(root, tmp_path / "bids"), tmp_path / "locked"
    locked.mkdir()
    subprocess.run(["chmod", "-R", "a-w", source, locked], check=True)
    assert str(locked) in finish(start(source, locked / "out", "group", preexec_fn=without_root_powers), 73)
    finish(start(source, tmp_path / "out", "participant1", "--nprocs", 1, preexec_fn=without_root_powers))
    subprocess.run(["chmod", "-R", "u+w", source, locked], check=True)


def test_a_killed_local_worker_costs_no_subject(root, plain, tmp_path):
    job = start(root, tmp_path, "participant", *OPTIONS, "--nprocs", 2)
    until(job, appears(tmp_path, ".work/template/round1-*"))
    children = psutil.Process(job.pid).children()
    next(child for child in children if "LokyProcess" in " ".join(child.cmdline())).kill()
    finish(job)
    assert largest_difference(tmp_path, plain) < 0.05


def test_a_dask_cluster_gives_the_same_although_a_worker_dies(root, plain, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, out = f"tcp://127.0.0.1:{port}", tmp_path / "out"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    commands = [("scheduler", "--port", str(port))] + [
        ("worker", address, "--nthreads", "1", "--no-nanny")
    ] * 2
    cluster = [
        subprocess.Popen([sys.executable, "-m", "dask", *words, *local], cwd=tmp_path) for words in commands
    ]
    try:
        job = start(root, out, "group", *OPTIONS, "--dask-scheduler", address)
        until(job, appears(out, "sub-02/func/*"))
        cluster[1].kill()
        assert "Dask cluster" in finish(job)
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert_same_results(out, plain)


NO_HOME = """
import pwd, sys
def unknown(uid): raise KeyError(uid)
pwd.getpwuid = unknown
from bids_fnorm import Settings, run
run(Settings(bids_dir=sys.argv[1], output_dir=sys.argv[2], n_components=6, regularization=1, nprocs=1), "group")
"""


def test_the_python_api_serves_a_user_with_no_home_and_no_name(tmp_path):
    write_study(tmp_path / "bids", subjects=4, voxel_mm=14, rest_volumes=50, task_volumes=40)
    bare = {
        k: v for k, v in os.environ.items() if not k.startswith(("HOME", "XDG_", "MPL", "USER", "LOGNAME"))
    }
    subprocess.run([sys.executable, "-c", NO_HOME, tmp_path / "bids", tmp_path / "out"], env=bare, check=True)
    assert (tmp_path / "out/group.html").exists()
