"""Running the commands on small simulated studies, and reading what they wrote."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np

from bids_fnorm.cli.main import main

QUICK = ("--n-components", "14", "--task", "oddball", "--analyses", "glm")


def call(*arguments):
    """The command in this process; returns its exit code."""
    return main([*map(str, arguments), "--nprocs", "1"])


def start(*arguments, **options):
    """The command as a real process, in a process group of its own."""
    words = [sys.executable, "-m", "bids_fnorm", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(words, start_new_session=True, **pipes, **options)


def finish(process, code=0):
    """Wait for the exit ``code``, and return what the process printed."""
    output = process.communicate(timeout=600)[0]
    assert process.returncode == code, output
    assert "Traceback" not in output
    return output


def warps(out):
    """Each subject's forward field, (X, Y, Z, 3) in RAS mm."""
    paths = sorted(out.glob("sub-*/func/sub-*_to-fnorm_mode-image_xfm.nii.gz"))
    return {path.parts[-3][4:]: nib.load(path).get_fdata()[..., 0, :] * [-1, -1, 1] for path in paths}


def largest_difference(first, second):
    """In mm, between two folders' warps, which must be of the same subjects."""
    first, second = warps(first), warps(second)
    assert first.keys() == second.keys() != set()
    return max(np.abs(first[subject] - second[subject]).max() for subject in first)


def summary(out):
    return json.loads((out / "group/summary.json").read_text())


def written(out, pattern="*"):
    """When each result was last written."""
    files = [
        path for path in out.rglob(pattern) if path.is_file() and "logs" not in path.relative_to(out).parts
    ]
    return {path: path.stat().st_mtime_ns for path in files}
