import numpy as np
import pytest

from bids_fnorm.preprocessing.timing import correct_slice_timing, count_unsteady, middle_time


@pytest.mark.parametrize("gains", [[], [1.3], [1.3, 1.1, 1.03], [0.0]])
def test_unsteady_volumes_are_counted(rng, gains):
    series = rng.normal(1000, 10, (6, 6, 6, 80)) + np.linspace(5, -5, 80)
    series[..., : len(gains)] *= gains
    series[..., 20] *= 1.2  # a later spike is no part of the settling
    assert count_unsteady(series) == len(gains)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("order", ["C", "F"])
def test_slices_are_moved_to_the_middle_of_the_volume(axis, order):
    tr, times = 2.0, np.array([0.0, 1.2, 0.4, 1.6, 0.8, 0.0])

    def signal(seconds):
        return 1000 + 10 * np.sin(2 * np.pi * seconds / 12)

    sampled = signal(tr * np.arange(60) + times[:, None])
    series = np.array(np.moveaxis(np.broadcast_to(sampled, (4, 5, 6, 60)), 2, axis), "f4", order=order)
    correct_slice_timing(series[..., 2:], times, tr, axis)

    assert middle_time(times) == 0.8
    assert np.abs(series - signal(tr * np.arange(60) + 0.8))[..., 8:-6].max() < 0.05
    assert np.allclose(np.moveaxis(series, axis, 2)[..., :2], sampled[:, :2])
