import numpy as np
import pytest
from inputs.tiny_dataset import Tiny, put, put_image

from bids_fnorm.formats.headers import read_header
from bids_fnorm.inputs.study import Run


@pytest.fixture
def empty(tmp_path):
    return Tiny(tmp_path / "study")


@pytest.fixture
def tiny(empty):
    """Two subjects, each with rest and the task gng."""
    return empty.add(*(f"sub-{subject}_task-{task}" for subject in ("01", "02") for task in ("rest", "gng")))


@pytest.fixture
def make_run(tmp_path):
    """A run with the given confounds and events: paths, or the content for files."""

    def make(confounds=None, events=None, volumes=40, is_rest=False, task="gng"):
        number = len(list(tmp_path.iterdir()))
        bold = put_image(tmp_path / f"{number}_bold.nii", (2, 2, 2, volumes), np.eye(4))
        confounds, events = (
            given if given is None or hasattr(given, "parent") else put(tmp_path / f"{number}_{name}", given)
            for given, name in ((confounds, "timeseries.tsv"), (events, "events.tsv"))
        )
        entities = {"sub": "01", "task": task, "run": str(number)}
        return Run(
            "01", task, None, entities, is_rest, bold, None, confounds, events, {}, read_header(bold), 2, 0
        )

    return make
