"""Each call's own log, in the output folder."""

import logging
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

from bids_fnorm.engine.repeats import Repeats

logger = logging.getLogger(__name__)


class _Quiet(logging.FileHandler):
    """On a full disk the log gives way, so that the real error is the one seen."""

    def handleError(self, record: logging.LogRecord) -> None:
        pass


class LogFile:
    """Holds messages back until ``open``: a call that is refused leaves nothing behind."""

    def __init__(self) -> None:
        self.handler, self._repeats = MemoryHandler(capacity=1), Repeats()
        self.handler.addFilter(self._repeats)

    def open(self, out: Path) -> None:
        """Write the messages so far, and all later ones, to a new file in ``out/logs``."""
        if self.handler.target is None:
            name = f"{time.strftime('%Y%m%d-%H%M%S')}_{os.getpid()}-{secrets.token_hex(2)}.log"
            with suppress(OSError):
                file = _Quiet(out / "logs" / name, encoding="utf-8", errors="backslashreplace")
                file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
                self.handler.setTarget(file)
                self.handler.flush()

    def sum_up(self) -> None:
        """Log how many warnings there were of each kind that a terminal has cut short."""
        file = self.handler.target
        where = f"all in {file.baseFilename}" if isinstance(file, _Quiet) else "all shown by --verbose"
        for count, first in self._repeats.frequent():
            logger.warning(
                "%d warnings, %s, were like this: %s", count, where, first, extra={"occurrence": 1}
            )


@contextmanager
def log_file() -> Iterator[LogFile]:
    """Collect the package's messages, and the error that ends the call if one does."""
    package, log = logging.getLogger("bids_fnorm"), LogFile()
    level = package.level
    package.setLevel(level or logging.INFO)
    package.handlers = [log.handler, *package.handlers]  # first, to number the warnings for the others
    try:
        yield log
    except BaseException as error:
        log.handler.handle(
            logging.makeLogRecord(
                {"msg": f"Stopped: {error!r}", "levelname": "ERROR", "levelno": logging.ERROR}
            )
        )
        raise
    finally:
        log.sum_up()
        package.removeHandler(log.handler)
        package.setLevel(level)
        with suppress(OSError):
            if log.handler.target:
                log.handler.target.close()
