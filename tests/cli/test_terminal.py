"""What a terminal and a log each show of progress and of repeated warnings."""

import logging
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from bids_fnorm.cli.console import execute
from bids_fnorm.engine.logfile import log_file
from bids_fnorm.engine.workers import Workers

logger = logging.getLogger("bids_fnorm.test")

WORK = """
import logging, sys, time
from bids_fnorm.cli.console import execute
from bids_fnorm.engine import progress
progress._SECONDS_BETWEEN_COUNTS = 0
def work():
    with progress.counting("Baking [rye]", 3, "bun") as advance:
        for bun in range(3):
            advance()
            logging.getLogger("bids_fnorm").warning("[bold]:smile: %s", "long " * 30 + "end")
            time.sleep(0.3)
        print("result")
        raise KeyboardInterrupt
sys.exit(execute(work))
"""


def shown(terminal, **variables):
    reader, writer = pty.openpty() if terminal else os.pipe()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"} | variables
    command = [sys.executable, "-c", WORK]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=writer, env=environment) as job:
        os.close(writer)
        text = b""
        with suppress(OSError):  # how Linux ends a terminal
            while more := os.read(reader, 4096):
                text += more
        os.close(reader)
        assert job.stdout.read() == b"result\n"
    assert job.returncode == 130
    assert text.count(b"warning: [bold]:smile: " + b"long " * 30 + b"end") == 3, (
        "text stays text, on one line"
    )
    return text.decode()


def test_a_terminal_has_bars_and_gets_its_cursor_back():
    text = shown(terminal=True)
    assert re.search(r"Baking \[rye\] [^\n]*2/3", text) and "2 of 3 done" not in text
    assert text.rindex("\x1b[?25l") < text.rindex("\x1b[?25h") < text.index("Stopped")


def test_work_outlives_its_terminal():
    reader, writer = pty.openpty()
    command = [sys.executable, "-c", WORK.replace("raise KeyboardInterrupt", "pass")]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=writer, env=os.environ | {"TERM": "xterm"}
    ) as job:
        text = b""
        while b"0/3" not in text:
            text += os.read(reader, 4096)
        os.close(reader)
        assert job.stdout.read() == b"result\n"
    os.close(writer)
    assert job.returncode == 0


@pytest.mark.parametrize(("terminal", "variables"), [(False, {"FORCE_COLOR": "1"}), (True, {"TERM": "dumb"})])
def test_a_log_has_plain_lines(terminal, variables):
    text = shown(terminal, **variables)
    assert "\x1b" not in text and "Baking [rye]: 3 buns." in text and "2 of 3 done" in text


@pytest.mark.parametrize(("count", "verbose"), [(1, False), (2, False), (1, True)])
def test_repeats_are_counted_on_the_terminal_and_kept_in_the_log(tmp_path, capsys, count, verbose):
    def work():
        with log_file() as log, Workers(count) as workers:
            log.open(tmp_path)
            list(workers.each("Fitting", remote, {name: (name,) for name in "abcde"}))

    def remote(subject):  # nested, so that it is sent whole to workers that cannot import this file
        for contrast in ("faces", "houses"):
            logging.getLogger("bids_fnorm.test").warning(
                "The contrast %s leaves out %s, which cannot estimate it.", contrast, subject
            )

    (tmp_path / "logs").mkdir()
    assert execute(work, verbose) == 0
    (log,) = tmp_path.glob("logs/*.log")
    terminal = capsys.readouterr().err
    assert terminal.count("warning: The contrast") == (10 if verbose else 3)
    assert log.read_text().count("WARNING The contrast") == 10
    for text in (terminal, log.read_text()):
        assert f"10 warnings, all in {log}, were like this: The contrast faces leaves out a," in text


def test_other_news_and_errors_are_never_hidden_behind_repeats(capsys):
    def work():
        with log_file():
            for number in range(6):
                logger.warning("%s", f"sub-0{number}_task-a has {number} volumes too few.")
                logger.error("The work of the subject sub-%d has failed.", number)
            logger.warning("%s", "sub-07_task-a has no events.")

    execute(work)
    terminal = capsys.readouterr().err
    assert terminal.count("warning: sub-0") == 4 and "has no events" in terminal
    assert terminal.count("error: ") == 6
    assert "6 warnings, all shown by --verbose, were like this: sub-00" in terminal
