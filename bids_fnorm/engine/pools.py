"""The two places where calls can run besides this process: local processes, and a Dask cluster."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any

from bids_fnorm.engine.outcomes import Outcome, RemoteCall
from bids_fnorm.environment import ONE_THREAD, keep_freed_memory
from bids_fnorm.errors import MissingInputError, UsageError

logger = logging.getLogger(__name__)

_DASK_PAUSES_AT = 0.8  # of a worker's --memory-limit


class WorkerDied(Exception):
    """A worker was killed. The message has the remedy."""


class LocalPool:
    """``count`` processes on this machine, started when first needed, and again after a death."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._executor: Any = None

    def places(self) -> int:
        """How many calls can run at once."""
        return self._count

    def state(self) -> str:
        """Where a call that has not come back is."""
        return "on a local worker"

    def submit(self, call: RemoteCall) -> Any:
        """Start ``call``, and return its future."""
        if self._executor is None:
            from joblib.externals.loky import ProcessPoolExecutor

            self._executor = ProcessPoolExecutor(
                self._count, initializer=_serve, initargs=(os.getpid(),), env=ONE_THREAD
            )
        with self._explaining():
            return self._executor.submit(call)

    def outcome(self, future: Any, seconds: float) -> Outcome | None:
        """The outcome, if it comes within ``seconds``."""
        with self._explaining():
            try:
                return future.result(seconds)
            except TimeoutError:
                return None

    def close(self) -> None:
        """Stop the workers."""
        executor, self._executor = self._executor, None
        if executor:
            executor.shutdown(kill_workers=True)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except BrokenExecutor as error:
            self.close()
            raise WorkerDied("Lower --nprocs or ask for more memory.") from error


class DaskPool:
    """The cluster at ``address``, for calls that may need ``each_mb``. Has the methods of ``LocalPool``."""

    def __init__(self, address: str, each_mb: int) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise UsageError(
                "--dask-scheduler needs the extra [dask], or: pip install 'dask[distributed]'."
            ) from error
        try:
            self._client = Client(address, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise MissingInputError(
                f"No Dask scheduler answers at {address} ({error}). Start it first."
            ) from error
        self._address = address
        logger.info("Using the Dask cluster at %s; work starts once it has a worker.", address)
        limits = [w["memory_limit"] / w["nthreads"] / 2**20 for w in self._workers() if w["memory_limit"]]
        if limits and min(limits) < (needed := each_mb / _DASK_PAUSES_AT):
            logger.warning(
                "A Dask worker has %d MB a thread, and may be paused or killed. Start the workers with "
                "--nthreads 1 --memory-limit %dMiB or more.",
                min(limits),
                needed + 1,
            )

    def places(self) -> int:
        with self._explaining():
            return sum(self._client.nthreads().values())

    def state(self) -> str:
        states = {worker["status"] for worker in self._workers()}
        if not states:
            return f"but the Dask cluster has no worker; start one with `dask worker {self._address}`"
        if states == {"paused"}:
            return "but Dask has paused its workers for lack of memory; give them a higher --memory-limit"
        return "on the Dask cluster"

    def submit(self, call: RemoteCall) -> Any:
        with self._explaining():
            return self._client.submit(call, pure=False)

    def outcome(self, future: Any, seconds: float) -> Outcome | None:
        from distributed import wait

        with self._explaining():
            try:
                wait(future, seconds)  # a limit on `result` would also cut short a slow transfer
            except TimeoutError:
                return None
            return future.result()

    def close(self) -> None:
        self._client.close()

    def _workers(self) -> list[dict[str, Any]]:
        with self._explaining():
            return list(self._client.scheduler_info().get("workers", {}).values())

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            with self._client.as_current():
                yield
        except KilledWorker as error:
            raise WorkerDied(
                "Start the Dask workers with a higher --memory-limit, and fewer of them on a machine."
            ) from error
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise MissingInputError(
                f"The Dask scheduler at {self._address} is lost ({type(error).__name__}). Start it and run "
                "this command again; finished work is kept."
            ) from error


def _serve(parent: int) -> None:
    """Leave interrupts to the parent, and die with it: an orphan would keep its lock."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
