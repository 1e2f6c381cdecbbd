"""The cache of compiled code, as array jobs and failing disks leave it. A fresh ``kernel`` stands for a new job."""

import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from bids_fnorm.compiled import kernel

TABLE = np.arange(6.0).reshape(2, 3)


def corner(table):
    return table[0, 1]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compilations(*tables):
    job = kernel(corner)
    assert [job(table) for table in tables] == [1] * len(tables)
    return len(job.stats.cache_misses)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda content: b"",
        lambda content: content[:200],
        lambda content: content[:900] + bytes(900) + content[1800:],
    ],
    ids=["empty", "cut short", "a hole"],
)
def test_a_damaged_cache_costs_one_compilation(cache, spoil):
    assert [compilations(TABLE), compilations(TABLE)] == [1, 0]
    for path in cache.rglob("*.nb?"):
        path.write_bytes(spoil(path.read_bytes()))
    assert [compilations(TABLE), compilations(TABLE)] == [1, 0]


def test_code_for_other_arguments_is_never_run(cache):
    """As when two jobs take one file. With numba's own cache this reads the wrong element, in silence."""
    tables = TABLE, np.asfortranarray(TABLE)
    assert compilations(*tables) == 2
    first, second = cache.rglob("*.nbc")
    shutil.copyfile(first, second)
    assert [compilations(*tables), compilations(*tables)] == [1, 0]


def test_a_change_to_a_called_kernel_in_another_file_is_seen(tmp_path):
    head = "from bids_fnorm.compiled import kernel\n"
    (tmp_path / "bakery").mkdir()
    (tmp_path / "bakery/outer.py").write_text(
        f"{head}from bakery.inner import count\n@kernel\ndef twice(): return 2 * count()\n"
    )
    for number in (1, 20):
        (tmp_path / "bakery/inner.py").write_text(f"{head}@kernel\ndef count(): return {number}\n")
        command = [sys.executable, "-c", "from bakery.outer import twice; print(twice())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 2 * number


def test_a_cache_that_cannot_be_written_stops_nothing(cache):
    compilations(TABLE)
    (path,) = cache.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert compilations(TABLE) == 1
