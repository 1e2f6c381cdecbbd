import numpy as np
import pytest

from bids_fnorm.blockwise import Mapped, columns, gram, products, times
from bids_fnorm.errors import DiskError
from bids_fnorm.formats.spill import CHUNK_VOLUMES, Spill


@pytest.mark.parametrize("limit_mb", [0, 100])
@pytest.mark.parametrize("volumes", [1, 32, 37])
def test_what_is_written_by_volumes_or_voxels_is_read_back_both_ways(
    rng, tmp_path, monkeypatch, limit_mb, volumes
):
    monkeypatch.setattr("bids_fnorm.formats.spill.IN_MEMORY_MB", limit_mb)
    values = rng.standard_normal((1700, volumes), "f4")
    appended = Spill(values.shape, tmp_path)
    for start in range(0, volumes, CHUNK_VOLUMES):
        appended.append(values[:, start : start + CHUNK_VOLUMES])
    for series in (appended, Spill.of(values, tmp_path)):
        for rows in (slice(None), slice(250, 1900), slice(None, None, 3), rng.permutation(1700)[:40]):
            np.testing.assert_array_equal(series[rows], values[rows])
        np.testing.assert_array_equal(np.hstack(list(series.chunks())), values)
    assert not list(tmp_path.iterdir()), "a killed job must leave nothing behind"
    with pytest.raises(ValueError, match="does not follow"):
        appended.append(values[:, :1])


def test_a_folder_that_cannot_hold_it_is_named(tmp_path):
    (tmp_path / "work").touch()
    with pytest.raises(DiskError, match=r"work.*Free some space"):
        Spill((10, 10), tmp_path / "work", limit_mb=0)


def test_blockwise_products_are_numpys(rng):
    values, maps, matrix = (rng.standard_normal(shape, "f4") for shape in ((2500, 9), (2500, 3), (7, 4)))
    series, whole = columns(Mapped(np.abs, values), slice(2, None)), np.abs(values)[:, 2:].astype(float)
    np.testing.assert_allclose(gram(series), whole.T @ whole, rtol=1e-5)
    np.testing.assert_allclose(products(series, maps), whole.T @ maps, atol=1e-3)
    np.testing.assert_allclose(times(series, matrix), whole @ matrix, atol=1e-5)
