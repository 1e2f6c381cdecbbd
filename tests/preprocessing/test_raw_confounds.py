import numpy as np
import pytest

from bids_fnorm.preprocessing.confounds import confounds_table

VOXELS = np.arange(600)
TISSUES = {"white_matter": VOXELS < 100, "csf": VOXELS >= 550}


def test_columns_hold_what_was_planted(rng):
    series, pulse = rng.normal(500, 5, (200, 600)).astype("f4"), rng.normal(0, 4, 200)
    series[:, :100] += pulse[:, None]
    series[:2] *= 1.2
    motion = np.zeros((200, 6))
    motion[50:] = [0.3, 0, -0.1, 0, 0.01, 0]
    table, sidecar = confounds_table(series, TISSUES, motion, 2, 2.0)

    assert np.isnan(table["framewise_displacement"][0])
    assert table["framewise_displacement"][50] == pytest.approx(0.3 + 0.1 + 0.5)
    assert table["trans_z_derivative1_power2"][50] == pytest.approx(0.01)
    assert np.corrcoef(table["white_matter"][2:], pulse[2:])[0, 1] > 0.98
    assert abs(np.corrcoef(table["csf"][2:], pulse[2:])[0, 1]) < 0.2
    assert abs(np.corrcoef(table["a_comp_cor_00"][2:], pulse[2:])[0, 1]) > 0.95
    assert sidecar["a_comp_cor_00"]["Mask"] == "combined"
    assert table["std_dvars"].median() == pytest.approx(1, abs=0.05)
    assert table["dvars"].median() == pytest.approx(2 * 5 * 2**0.5, rel=0.06)
    assert table.filter(like="non_steady_state_outlier").to_numpy().argmax(axis=0).tolist() == [0, 1]
    assert table.filter(like="motion_outlier").to_numpy().argmax(axis=0).tolist() == [2, 50]
    assert table.filter(like="cosine").shape[1] == 6  # 396 s holds six half-periods of 128 s


def test_a_tissue_out_of_view_gives_no_column(rng):
    tissues = dict.fromkeys(TISSUES, VOXELS < 0)
    table, _ = confounds_table(rng.normal(500, 5, (20, 600)), tissues, np.zeros((20, 6)), 0, 2.0)
    assert "global_signal" in table
    assert table.filter(regex="csf|white|comp_cor").empty
