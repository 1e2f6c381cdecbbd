"""Locks that are held, abandoned, or not to be had."""

import errno
import fcntl
import logging
import os
import re
import shlex
import socket
import subprocess
import sys
import threading

import pytest

from bids_fnorm.engine import locks, machine, progress
from bids_fnorm.engine.locks import Busy
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.workers import Workers
from bids_fnorm.errors import OutputError

HOLD = """
import pathlib, sys
from bids_fnorm.engine.locks import locked
with locked(pathlib.Path(sys.argv[1], "logs/locks/loaf.lock")):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def holder(tmp_path, monkeypatch, caplog):
    """Another job with the lock, which is killed once this one has twice said that it waits."""
    monkeypatch.setattr(locks, "_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_REMINDERS", (0.05, 0.1))
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    caplog.set_level(logging.INFO, "bids_fnorm")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as job:
        job.stdout.readline()

        def kill_when_awaited(record):
            if "Waiting for" in record.getMessage() and "Waiting for" in caplog.text:
                job.kill()
            return True

        monkeypatch.setattr(progress.logger, "filters", [kill_when_awaited])
        rescue = threading.Timer(60, job.kill)  # so that a silent wait fails, and does not hang
        rescue.start()
        yield job
        rescue.cancel()


def assert_named(holder, caplog):
    who = f"job 4711, process {holder.pid} on {re.escape(socket.gethostname())}"
    assert (
        len(re.findall(rf"Waiting for .* loaf .*{who}, at work since .*\(\d+ s so far\)", caplog.text)) >= 2
    )


def test_a_wait_names_the_holder_until_it_dies(holder, tmp_path, caplog):
    with pytest.raises(Busy), Records(tmp_path).lock("loaf", wait=False):
        pass
    with Records(tmp_path).lock("loaf"):
        assert_named(holder, caplog)
    assert (tmp_path / "logs/locks/loaf.lock").read_text() == "", "a shared folder names no machine"


def bake(records, name):
    with records.lock(name, wait=False):
        (records.out / name).touch()


def test_a_wait_for_work_on_workers_is_heard_while_it_lasts(holder, tmp_path, caplog):
    calls = {name: (Records(tmp_path), name) for name in ("loaf", "bun")}
    with Workers(2) as workers:
        assert workers.all_locked("Baking", bake, calls) == {}
    assert_named(holder, caplog)
    assert (tmp_path / "loaf").exists() and (tmp_path / "bun").exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_the_refusal_has_a_remedy_that_works(tmp_path, monkeypatch, code):
    records, home, real = Records(tmp_path / "it's out"), tmp_path / "home", fcntl.flock
    home.mkdir()

    def only_at_home(file, how):
        if not any(os.path.samestat(os.fstat(file), path.stat()) for path in home.iterdir()):
            raise OSError(code, os.strerror(code))
        real(file, how)

    monkeypatch.setattr(fcntl, "flock", only_at_home)
    with pytest.raises(OutputError, match="gives no locks") as refusal, records.settling():
        pass
    remedy = str(refusal.value).rpartition(": ")[2].replace(" DIR ", f" {shlex.quote(str(home))} ")
    subprocess.run(remedy, shell=True, check=True)
    with records.settling(), pytest.raises(Busy), records.lock("settings", wait=False):
        pass


@pytest.mark.parametrize(
    ("options", "warned"),
    [("rw,localflock", True), ("rw,nolock,vers=3", True), ("rw,flock", False), ("local_lock=none", False)],
)
def test_locks_that_hold_on_one_machine_only_are_named(tmp_path, monkeypatch, caplog, options, warned):
    (tmp_path / "mounts").write_text(
        f"a:/ {tmp_path}/my\\040disk lustre {options} 0 0\nb:/ {tmp_path}/my nfs nolock 0 0\nc:/ / nfs nolock 0 0\n"
    )
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    with Records(tmp_path / "my disk/out").settling():
        assert ("other machines" in caplog.text) == warned
