"""Head motion, as fMRIPrep names and measures it."""

import numpy as np

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS_MM = 50.0


def framewise_displacement(motion: np.ndarray) -> np.ndarray:
    """Power's measure (T,), in mm, of ``motion`` (T, 6) in mm and radians; NaN for the first volume."""
    return np.abs(np.diff(motion, axis=0, prepend=np.nan)) @ np.repeat([1, HEAD_RADIUS_MM], 3)
