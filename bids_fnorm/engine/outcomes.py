"""One call's outcome, in a form that can come back from another process."""

import logging
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from threadpoolctl import threadpool_limits

from bids_fnorm.engine.locks import Busy
from bids_fnorm.engine.repeats import kind_of
from bids_fnorm.errors import FnormError

logger = logging.getLogger(__name__)


@dataclass
class Outcome:
    """The ``value`` or the ``error``, and the ``messages`` logged as (logger, level, text, kind)."""

    value: Any = None
    error: Exception | None = None
    messages: list[tuple[str, int, str, str]] = field(default_factory=list)


@dataclass
class RemoteCall:
    """A call for another process. What it logs comes back with its outcome."""

    function: Callable[..., Any]
    arguments: tuple

    def __call__(self) -> Outcome:
        messages: list[tuple[str, int, str, str]] = []
        thread = threading.get_ident()

        class Collector(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                if record.thread == thread:
                    messages.append((record.name, record.levelno, self.format(record), kind_of(record)))

        package, handler = logging.getLogger("bids_fnorm"), Collector()
        package.setLevel(logging.DEBUG)
        package.addHandler(handler)
        threadpool_limits(1)
        try:
            outcome = guarded(self.function, self.arguments)
        finally:
            package.removeHandler(handler)
        outcome.messages = messages
        return outcome


def guarded(function: Callable[..., Any], arguments: tuple) -> Outcome:
    """Make the call here, and turn any failure into an error with a message for the user."""
    try:
        return Outcome(function(*arguments))
    except (FnormError, Busy) as error:
        return Outcome(error=type(error)(str(error)))  # a copy, without the frames and their arrays
    except Exception as error:
        logger.debug("%s", traceback.format_exc())
        cause = f"{type(error).__name__}: {error}"
        return Outcome(error=FnormError(f"unexpected {cause}. The file in logs/ has the traceback."))
