"""The time axis of a raw run: volumes before the steady state, and slice timing."""

import numpy as np
from scipy import ndimage

_OPENING = 50  # volumes; few enough that drift does not hide the settling
_OUTLIER_SD = 3.5
_LEAST_CHANGE = 0.005  # of the signal, so that a very quiet run does not lose ordinary volumes


def count_unsteady(series: np.ndarray) -> int:
    """How many leading volumes of ``series`` (X, Y, Z, T) stand out in mean signal from those that follow."""
    signal = series[..., :_OPENING].mean(axis=(0, 1, 2), dtype=float)
    level = np.median(signal)
    distance = np.abs(signal - level)
    limit = max(_OUTLIER_SD * 1.4826 * np.median(distance), _LEAST_CHANGE * abs(level))
    return int(np.argmax(distance <= limit))


def middle_time(slice_times: np.ndarray) -> float:
    """Seconds from a volume's start to the middle of its acquisition, which is fMRIPrep's ``StartTime``."""
    return float(slice_times.min() + slice_times.max()) / 2


def correct_slice_timing(series: np.ndarray, slice_times: np.ndarray, tr: float, axis: int) -> None:
    """Shift each slice of ``series`` (X, Y, Z, T), in place, to ``middle_time``.

    ``slice_times`` holds the seconds at which each index along ``axis`` was acquired. Quintic splines
    keep nearly all that a sinc would, without ringing far from a spike.
    """
    target = middle_time(slice_times)
    for time in np.unique(slice_times):
        matrix = _shift_matrix(series.shape[3], (target - time) / tr)
        for index in np.flatnonzero(slice_times == time):
            courses = np.moveaxis(series, axis, 0)[index].T
            courses[...] = (matrix @ courses.reshape(len(matrix), -1)).reshape(courses.shape)


def _shift_matrix(count: int, shift: float) -> np.ndarray:
    """(T, T): takes a course to its values ``shift`` volumes later. The ends are mirrored."""
    offsets = np.arange(-20, 21)
    taps = ndimage.shift((offsets == 0).astype(float), -shift, order=5)
    return ndimage.convolve1d(np.eye(count, dtype=np.float32), taps / taps.sum(), axis=0, mode="reflect")
