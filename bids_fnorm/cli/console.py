"""What the commands share: the parser's manners, signals and exit codes."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from bids_fnorm.cli.terminal import messages
from bids_fnorm.engine.machine import refuse_windows
from bids_fnorm.environment import ONE_THREAD, keep_freed_memory
from bids_fnorm.errors import DiskError, FnormError, UsageError


class Parser(argparse.ArgumentParser):
    """Exits with 64 on a usage error: the BIDS execution specification reserves argparse's 2."""

    def error(self, message: str) -> NoReturn:
        self.exit(UsageError.exit_code, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


class _Terminated(KeyboardInterrupt):
    pass


def execute(work: Callable[[], object], verbose: bool = False) -> int:
    """Do ``work`` with messages on the terminal, and return the exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names may not fit the locale
    earlier = signal.signal(signal.SIGTERM, _terminate)
    try:
        refuse_windows()
        os.environ.update(ONE_THREAD)  # before the libraries load
        keep_freed_memory()
        with messages(verbose):
            work()
    except FnormError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except OSError as error:
        print(f"error: {error}. Check the disk and the file's permissions, then run again.", file=sys.stderr)
        return DiskError.exit_code
    except KeyboardInterrupt as stop:
        print("Stopped. Finished work is kept; the same command carries on.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    return 0


def _terminate(*_: object) -> NoReturn:
    raise _Terminated
