"""How far work has come, and how long it has waited: lines for a log, and counts for whoever draws bars."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

logger = logging.getLogger(__name__)

# Given a title and a total, a bar yields a function that moves it on by one and takes the time left.
Bar = Callable[[str, int], AbstractContextManager[Callable[[str], None]]]
bars: list[Bar] = []  # the commands put theirs here

_SECONDS_BETWEEN_COUNTS = 5.0
_SECONDS_BETWEEN_REMINDERS = (60.0, 600.0)  # the least and the most


@contextmanager
def counting(what: str, total: int, noun: str, quiet: bool = False) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of ``total`` pieces of work.

    ``quiet`` work is not announced, and is heard of only if it is slow.
    """
    done, started = 0, time.monotonic()
    reported = started

    def advance() -> None:
        nonlocal done, reported
        done, now = done + 1, time.monotonic()
        left = duration((now - started) / done * (total - done))
        for move in moves:
            move(left)
        if now - reported > _SECONDS_BETWEEN_COUNTS and done < total:
            reported = now
            logger.info("%s: %d of %d done, about %s to go.", what, done, total, left, extra={"drawn": True})

    if not quiet:
        plural = "es" if noun.endswith(("ch", "sh", "s", "x")) else "s"
        logger.info("%s: %d %s%s.", what, total, noun, plural * (total > 1))
    with ExitStack() as stack:
        moves = [stack.enter_context(bar(what, total)) for bar in bars]
        yield advance


class Wait:
    """Keeps a wait from being silent: speaks after ``patience`` seconds, and then ever less often."""

    def __init__(self, patience: float) -> None:
        self._started, self._due = time.monotonic(), patience

    @property
    def seconds(self) -> float:
        """How long it has lasted."""
        return time.monotonic() - self._started

    def remind(self, reason: Callable[[], str]) -> None:
        """Log what is awaited, if it is time to."""
        if (waited := self.seconds) >= self._due:
            least, most = _SECONDS_BETWEEN_REMINDERS
            self._due = waited + min(max(waited, least), most)
            logger.info("Waiting for %s (%s so far).", reason(), duration(waited))


def duration(seconds: float) -> str:
    """A length of time, in the unit that suits it."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
