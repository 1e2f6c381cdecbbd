from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from inputs.tiny_dataset import request
from scipy import ndimage

from bids_fnorm.inputs.checks import check_study
from bids_fnorm.inputs.discovery import find_study
from bids_fnorm.inputs.kinds import look_at
from bids_fnorm.simulation.lifelike import Lifelike
from bids_fnorm.simulation.study import NETWORKS, write_study


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("simulated"), subjects=4, voxel_mm=8, misalignment_mm=6)


@pytest.fixture(scope="module")
def study(truth):
    asked = request(truth.root, n_components=20)
    return check_study(find_study(look_at(asked[0]).roots, *asked), *asked)


def test_the_study_is_complete(study, truth):
    assert study.subjects == tuple(truth.warps) and study.task_names == ("nback", "oddball")
    assert study.grid.matches(truth.grid) and not study.left_out
    assert all(run.mask and run.confounds and (run.is_rest or run.events) for run in study.runs)


def test_warps_have_the_size_asked_for_and_little_in_common(truth):
    warps = np.array([warp[truth.mask] for warp in truth.warps.values()])
    assert np.sqrt((warps**2).sum(-1).mean()) == pytest.approx(6, rel=0.15)
    assert np.sqrt((warps.mean(0) ** 2).sum(-1).mean()) < 1


def test_the_true_warp_aligns_rest_and_task_with_the_group(study, truth):
    networks = truth.networks[truth.mask]
    for run in (*study.fitted("01"), *study.analysed("01")):
        series = nib.load(run.bold).get_fdata()[..., 2:]
        series = np.nan_to_num(series / np.maximum(series.mean(-1, keepdims=True), 1) - 1)
        maps = np.linalg.svd(series[truth.mask], full_matrices=False)[2][: len(NETWORKS) + 5]
        maps = np.moveaxis(series @ maps.T, -1, 0)
        missed = []
        for sign in (1, 0, -1):
            at = np.argwhere(truth.mask) + sign * truth.warps["01"][truth.mask] / 8
            pulled = np.array([ndimage.map_coordinates(m, at.T, mode="nearest") for m in maps]).T
            missed.append(np.linalg.lstsq(pulled, networks, rcond=None)[1].sum())
        assert missed[0] < 0.8 * missed[1] < 0.8 * missed[2]


def test_a_seed_gives_the_same_bytes(tmp_path):
    contents = []
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        write_study(tmp_path / name, subjects=1, seed=seed, voxel_mm=16, rest_volumes=20, task_volumes=30)
        contents.append([path.read_bytes() for path in sorted((tmp_path / name).rglob("*.*"))])
    assert contents[0] == contents[1] != contents[2]


def test_lifelike_people_differ_in_ways_that_no_warp_removes(tmp_path):
    def likeness(name, lifelike):
        """Of two aligned people's maps at rest, by dual regression."""
        truth = write_study(tmp_path / name, 2, 0, 12, misalignment_mm=0, task_volumes=30, lifelike=lifelike)
        maps = []
        for path in sorted(truth.root.rglob("*task-rest*bold.nii.gz")):
            series = nib.load(path).get_fdata()[truth.mask, 2:]
            series = series / series.mean(axis=1, keepdims=True) - 1
            maps.append(series @ np.linalg.pinv(np.linalg.pinv(truth.networks[truth.mask]) @ series))
        return np.corrcoef(maps[0].ravel(), maps[1].ravel())[0, 1]

    lasting = Lifelike(physiology=0, global_signal=0, drift=0)
    same = replace(lasting, emphasis=0, patches=0)
    assert likeness("all", Lifelike()) + 0.1 < likeness("lasting", lasting) < likeness("same", same) - 0.1
