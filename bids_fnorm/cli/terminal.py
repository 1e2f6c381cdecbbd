"""Messages on the standard error: with progress bars if it is a terminal, and as plain lines if it is a log."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bids_fnorm.engine import progress
from bids_fnorm.engine.repeats import SHOWN

_STYLES = {logging.DEBUG: "dim", logging.WARNING: "yellow", logging.ERROR: "red"}
_TERMINAL_GONE = suppress(OSError)  # a closed window must not stop work that was meant to outlive it


class _Lines(logging.StreamHandler):
    """One line a message. Unless ``verbose``, only the first few warnings of a kind."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose = verbose
        self.setLevel(logging.DEBUG if verbose else logging.INFO)

    def filter(self, record: logging.LogRecord) -> bool:
        return self._verbose or getattr(record, "occurrence", 0) <= SHOWN

    def format(self, record: logging.LogRecord) -> str:
        mark = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        last = getattr(record, "occurrence", 0) == SHOWN and not self._verbose
        more = " (Any more like this are counted at the end.)" if last else ""
        return f"{logging.Formatter().formatTime(record, '%H:%M:%S')} {mark}{record.getMessage()}{more}"


class _LinesAndBars(_Lines):
    """The lines scroll by above a bar for each piece of work under way."""

    def __init__(self, verbose: bool) -> None:
        from rich import progress as rich
        from rich.console import Console

        super().__init__(verbose)
        self._bars = rich.Progress(
            rich.SpinnerColumn("line"),
            rich.TextColumn("{task.description}", markup=False),
            rich.BarColumn(),
            rich.MofNCompleteColumn(),
            rich.TimeElapsedColumn(),
            # Not rich's estimate, which goes by the last half minute: workers finish seldom, and in bursts.
            rich.TextColumn("{task.fields[left]}"),
            console=Console(file=self.stream),
            transient=True,
            redirect_stdout=False,  # it holds results, and may be a pipe
            refresh_per_second=4,
        )

    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "drawn"):
            with _TERMINAL_GONE:
                self._bars.console.out(
                    self.format(record), style=_STYLES.get(record.levelno), highlight=False
                )

    @contextmanager
    def bar(self, title: str, total: int) -> Iterator[Callable[[str], None]]:
        """A ``progress.Bar``."""
        task = self._bars.add_task(title, total=total, left="")
        with _TERMINAL_GONE:
            self._bars.start()
        try:
            yield lambda left: self._bars.update(task, advance=1, left=f"about {left} to go")
        finally:
            self._bars.remove_task(task)
            if not self._bars.tasks:
                self._stop()

    def close(self) -> None:
        self._stop()  # gives the cursor back, however the work ended
        super().close()

    def _stop(self) -> None:
        with _TERMINAL_GONE:
            self._bars.stop()


@contextmanager
def messages(verbose: bool) -> Iterator[None]:
    """Show the package's messages and progress meanwhile."""
    handler = _LinesAndBars(verbose) if _can_draw() else _Lines(verbose)
    package = logging.getLogger("bids_fnorm")
    package.setLevel(logging.DEBUG)
    package.addHandler(handler)
    progress.bars[:] = [handler.bar] if isinstance(handler, _LinesAndBars) else []
    try:
        yield
    finally:
        progress.bars.clear()
        package.removeHandler(handler)
        handler.close()


def _can_draw() -> bool:
    if not sys.stderr or not sys.stderr.isatty() or os.environ.get("TERM", "dumb") in ("dumb", "unknown"):
        return False
    try:  # jobs in the background would draw over the prompt, and over each other
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    except OSError:  # no shell controls this terminal
        return True
