"""What the benchmarks share: their options, the simulated studies, the scorer, and measured commands."""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS")
os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))

SHARED = Path(os.environ.get("BIDS_FNORM_SHARED", Path(__file__).parents[2] / "shared"))


@dataclass(frozen=True)
class Cost:
    """CPU and wall seconds, and the largest process's peak memory."""

    cpu: float
    wall: float
    peak_mb: float = float("nan")

    def __str__(self) -> str:
        return f"{self.cpu:.2f} s CPU, {self.wall:.2f} s wall" + f", {self.peak_mb:.0f} MB" * (
            self.peak_mb > 0
        )


def main(description: str, parts: dict) -> None:
    """Run the named ``parts``, or those that ``--only`` asks for, in the working folder given."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("work", type=Path, help="for the studies and outputs; studies found there are reused")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    chosen = parser.parse_args()
    chosen.work.mkdir(parents=True, exist_ok=True)
    for part in chosen.only:
        parts[part](chosen.work)


def cohort(folder: Path, *arguments: object) -> Path:
    """A study by make_cohort.py, written if it is not there."""
    if not (folder / "truth.npz").exists():
        command(sys.executable, SHARED / "tools/make_cohort.py", folder, *arguments)
    return folder


def command(*words: object) -> Cost:
    """Run a command to its end, and measure it."""
    # Linux counts a child's memory from its parent's peak, so a small process stands in between.
    probe = (
        "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:], stdout=sys.stderr);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "bytes_each = 1 if sys.platform == 'darwin' else 1024;"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss * bytes_each / 1e6); sys.exit(code)"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", probe, *map(str, words)], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    cpu, peak_mb = map(float, done.stdout.split())
    return Cost(cpu, time.perf_counter() - start, peak_mb)


def fnorm(*words: object) -> Cost:
    """Run bids-fnorm."""
    return command(sys.executable, "-m", "bids_fnorm", *words)


def timed(work, *arguments) -> Cost:
    """Measure a call in this process."""
    cpu, wall = time.process_time(), time.perf_counter()
    work(*arguments)
    return Cost(time.process_time() - cpu, time.perf_counter() - wall)


def score(study: Path, out: Path) -> dict:
    """score.py's figures for the warps in ``out``."""
    kind = "simulated" if (study / "truth.npz").exists() else "real"
    words = [sys.executable, SHARED / "tools/score.py", kind, study, out]
    return json.loads(subprocess.run(words, capture_output=True, text=True, check=True).stdout)
