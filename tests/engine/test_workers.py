"""What is said of work that is counted, fails, or does not come back."""

import logging
import os
import threading
import time

import pytest

from bids_fnorm.engine import progress, workers
from bids_fnorm.engine.workers import Workers
from bids_fnorm.errors import FnormError, MissingInputError

LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True)
def heard(caplog):
    caplog.set_level(logging.INFO, "bids_fnorm")


def test_calls_go_by_their_own_noun_and_can_be_quiet(caplog):
    calls = {"1": (6, 2), "2": (6, 0)}
    with Workers(1, None, "subject", "sub-") as pool:
        with pytest.raises(FnormError, match=r"^sub-2: "):
            list(pool.each("Dividing", divmod, calls))
        with pytest.raises(FnormError, match=r"^batch 2: "):
            list(pool.each("Dividing", divmod, calls, noun="batch"))
        assert dict(pool.each("Adding", max, calls, quiet=True)) == {"1": 6, "2": 6}
    assert caplog.messages == ["Dividing: 2 subjects.", "Dividing: 2 batches."]


def test_a_call_that_kills_its_local_worker_is_named_with_the_remedy():
    def fragile(number):
        return os._exit(1) if number == 1 else number

    with Workers(2) as pool:
        found = pool.each("Trying", fragile, {str(number): (number,) for number in range(3)})
        assert next(found) == ("0", 0)
        with pytest.raises(FnormError, match=r"^1: its worker died.*--nprocs"):
            next(found)


@pytest.fixture
def cluster(monkeypatch):
    """A scheduler in this process, with no worker yet."""
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 0.2)
    with LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, memory_limit="8GiB", **LOCAL
    ) as made:
        yield made


def once_waiting(monkeypatch, action):
    def react(record):
        if "Waiting for" in record.getMessage():
            threading.Thread(target=action).start()
        return True

    monkeypatch.setattr(progress.logger, "filters", [react])


def test_a_dask_cluster_without_workers_or_memory_is_named(cluster, monkeypatch, caplog):
    once_waiting(monkeypatch, lambda: cluster.scale(1))
    with Workers(1, cluster.scheduler_address, prefix="sub-") as pool:
        assert dict(pool.each("Adding", max, {"01": (1, 2)})) == {"01": 2}
    assert "Waiting for sub-01, but the Dask cluster has no worker" in caplog.text
    for each_mb, warned in ((4000, False), (7000, True)):
        with Workers(1, cluster.scheduler_address, each_mb=each_mb):
            assert ("--memory-limit 8751MiB" in caplog.text) == warned


def test_paused_dask_workers_are_named(cluster, monkeypatch, caplog):
    cluster.new_spec["options"]["memory_limit"] = "1MiB"
    cluster.scale(1)
    deadline = time.monotonic() + 60
    while not any(worker.status.name == "paused" for worker in cluster.scheduler.workers.values()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    cluster.new_spec["options"]["memory_limit"] = 0
    once_waiting(monkeypatch, lambda: cluster.scale(2))
    with Workers(1, cluster.scheduler_address) as pool:
        assert dict(pool.each("Adding", max, {"01": (1, 2)})) == {"01": 2}
    assert "Dask has paused its workers" in caplog.text


def test_the_remedy_for_a_killed_dask_worker_is_dasks_own():
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster,
        Workers(1, cluster.scheduler_address) as pool,
        pytest.raises(FnormError, match=r"worker died.*--memory-limit") as death,
    ):
        list(pool.each("Dying", os._exit, {"01": (1,)}))
    assert "--nprocs" not in str(death.value)


def test_a_lost_dask_scheduler_ends_the_wait(cluster, monkeypatch):
    once_waiting(monkeypatch, cluster.close)
    with Workers(1, cluster.scheduler_address) as pool, pytest.raises(MissingInputError, match="is lost"):
        list(pool.each("Adding", max, {"01": (1, 2)}))
