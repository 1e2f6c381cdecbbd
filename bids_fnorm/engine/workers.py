"""Many calls of one function, in this process, on local workers or on a Dask cluster, through the same code."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from bids_fnorm.engine.locks import Busy, locked
from bids_fnorm.engine.outcomes import Outcome, RemoteCall, guarded
from bids_fnorm.engine.pools import DaskPool, LocalPool, WorkerDied
from bids_fnorm.engine.progress import Wait, counting
from bids_fnorm.errors import DiskError, FnormError, OutputError

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 120.0


class Workers:
    """``count`` local processes, or the Dask cluster at ``scheduler``, for calls that may need ``each_mb``.

    Each call has a key. Messages count the calls by their ``noun``, and put ``prefix`` before a key.

    Work must return little, and pass arrays through files: a local worker that is killed part-way through
    sending a long result leaves the pool waiting for the remainder for ever.
    """

    def __init__(
        self, count: int, scheduler: str | None = None, noun: str = "call", prefix: str = "", each_mb: int = 0
    ) -> None:
        self.count, self._scheduler, self._noun, self._prefix = count, scheduler, noun, prefix
        self._each_mb = each_mb
        self._pool: LocalPool | DaskPool = LocalPool(count)

    def __enter__(self) -> Self:
        if self._scheduler:
            self._pool = DaskPool(self._scheduler, self._each_mb)
        self._limits = threadpool_limits(1)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()
        self._limits.restore_original_limits()

    def each(
        self,
        what: str,
        function: Callable[..., Any],
        calls: Mapping[str, tuple],
        *,
        noun: str | None = None,
        quiet: bool = False,
    ) -> Iterator[tuple[str, Any]]:
        """Yield (key, ``function(*arguments)``) in the order of ``calls``, and stop at any failure.

        A ``noun`` such as "batch" says what the keys are, if not the usual. ``quiet`` work is not announced.
        """
        for key, outcome in self._outcomes(what, function, calls, noun, quiet):
            if outcome.error:
                raise type(outcome.error)(f"{self._name(key, noun)}: {outcome.error}")
            yield key, outcome.value

    def all_locked(
        self, what: str, function: Callable[..., None], calls: Mapping[str, tuple]
    ) -> dict[str, Exception]:
        """Call ``function(*arguments)``, which takes its locks without waiting, and return the failures.

        Calls that another job is busy with are left till last, so that jobs share the work out.
        """
        failures: dict[str, Exception] = {}
        while calls:
            busy = {}
            for key, outcome in self._outcomes(what, function, calls):
                if isinstance(outcome.error, Busy):
                    busy[key] = Path(str(outcome.error))
                elif isinstance(outcome.error, DiskError | OutputError):
                    raise outcome.error
                elif outcome.error:
                    logger.error("%s failed: %s", self._name(key), outcome.error)
                    failures[key] = outcome.error
            for lock in busy.values():
                with locked(lock):  # the wait is here, since a worker is not heard until it has finished
                    pass
            calls = {key: calls[key] for key in busy}
        return failures

    def _name(self, key: str, noun: str | None = None) -> str:
        return f"{noun} {key}" if noun else f"{self._prefix}{key}"

    def _outcomes(
        self,
        what: str,
        function: Callable[..., Any],
        calls: Mapping[str, tuple],
        noun: str | None = None,
        quiet: bool = False,
    ) -> Iterator[tuple[str, Outcome]]:
        if not calls:
            return
        if not self._scheduler and (self.count == 1 or len(calls) == 1):
            outcomes: Iterator[Outcome] = (guarded(function, arguments) for arguments in calls.values())
        else:
            outcomes = self._elsewhere(
                deque((self._name(key, noun), RemoteCall(function, given)) for key, given in calls.items())
            )
        with counting(what, len(calls), noun or self._noun, quiet) as advance:
            for key, outcome in zip(calls, outcomes, strict=True):
                for name, level, message, kind in outcome.messages:
                    logging.getLogger(name).log(level, "%s", message, extra={"kind": kind})
                advance()
                yield key, outcome

    def _elsewhere(self, waiting: deque[tuple[str, RemoteCall]]) -> Iterator[Outcome]:
        """Outcomes in order. Few calls are out at a time, so that results do not pile up in memory."""
        futures: deque[Any] = deque()  # of the first few that are waiting
        while waiting:
            try:
                room = min(2 * max(self._pool.places(), 1), len(waiting))
                while len(futures) < room:
                    futures.append(self._pool.submit(waiting[len(futures)][1]))
                outcome = self._awaited(waiting[0][0], futures[0])
            except WorkerDied:  # any call may have killed it; trying each alone tells which
                while futures:
                    futures.popleft()
                    yield self._alone(*waiting.popleft())
            else:
                futures.popleft()
                waiting.popleft()
                yield outcome

    def _alone(self, name: str, call: RemoteCall) -> Outcome:
        try:
            return self._awaited(name, self._pool.submit(call))
        except WorkerDied as remedy:
            return Outcome(error=FnormError(f"its worker died, perhaps for lack of memory. {remedy}"))

    def _awaited(self, name: str, future: Any) -> Outcome:
        wait = Wait(_PATIENCE_SECONDS)
        while (outcome := self._pool.outcome(future, _PATIENCE_SECONDS / 4)) is None:
            wait.remind(lambda: f"{name}, {self._pool.state()}")
        return outcome
