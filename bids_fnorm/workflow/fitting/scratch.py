"""The files through which the template stage and its workers pass the members' maps.

Each holds its arrays' names and then the arrays. They are read many times, and an archive's checksums would
cost more than the reading.
"""

from pathlib import Path

import numpy as np

from bids_fnorm.formats.files import reading, whole
from bids_fnorm.workflow.context import Context


def scratch_folder(context: Context) -> Path:
    """Holds files only while the template is being built."""
    return context.records.work / "template"


def put(context: Context, name: str, /, **arrays: np.ndarray) -> None:
    """Keep ``arrays`` under ``name``."""
    with whole(scratch_folder(context) / name) as partial, partial.open("wb") as file:
        for array in (np.array(list(arrays)), *arrays.values()):
            np.save(file, array, allow_pickle=False)


def get(context: Context, name: str) -> dict[str, np.ndarray]:
    """What was ``put``."""
    path = scratch_folder(context) / name
    with reading(path), path.open("rb") as file:
        return {key: np.load(file, allow_pickle=False) for key in np.load(file, allow_pickle=False).tolist()}
