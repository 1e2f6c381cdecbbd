import numpy as np
from nibabel.affines import from_matvec

from bids_fnorm.grid import Grid
from bids_fnorm.report.brains import busiest_heights


def test_slices_pass_through_even_two_lone_voxels():
    grid, where = Grid((4, 4, 40), from_matvec(3 * np.eye(3), [0, 0, -50])), np.zeros((4, 4, 40), bool)
    where[1, 1, 2] = where[2, 2, 37] = True
    heights = busiest_heights(where, grid)
    assert len(set(heights)) == 7 and {-44, 61} <= set(heights)
