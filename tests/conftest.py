import os
from collections import Counter
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Files with few tests run whole studies. They go first, so that no worker is left with one at the end."""
    counts = Counter(item.path for item in items)
    items.sort(key=lambda item: counts[item.path])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference outputs and real data, which is not part of the repository."""
    folder = Path(os.environ.get("BIDS_FNORM_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        required = os.environ.get("CI") and os.environ.get("BIDS_FNORM_SHARED") != "none"
        (pytest.fail if required else pytest.skip)(f"no reference data in {folder}")
    return folder
