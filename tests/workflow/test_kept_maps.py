"""The maps that a member keeps between the template and their warp."""

from types import SimpleNamespace

import numpy as np

from bids_fnorm.engine.records import Records
from bids_fnorm.grid import Grid
from bids_fnorm.workflow.context import Cleaning, Context, Fitting
from bids_fnorm.workflow.fitting.networks import GroupNetworks
from bids_fnorm.workflow.fitting.own_maps import keep_maps, taken_maps
from bids_fnorm.workflow.fitting.reduced import Reduced, store_reduced


def test_they_do_not_outlive_the_series_that_they_came_from(tmp_path, rng):
    """As when runs are reduced anew under a copy of the folder's own template, whose networks are the same."""
    mask, fitting = np.ones((8, 8, 8), bool), Fitting("diffeo", 2, 1, 1.0, 0)
    context = Context(Cleaning("none", 6), fitting, Records(tmp_path), Grid(mask.shape, np.eye(4)), "MNI", {})
    networks = GroupNetworks(rng.standard_normal((*mask.shape, 2), "f4"), mask, {})
    stale = SimpleNamespace(whole=-networks.maps[mask], reliability=np.ones(2), motion=np.zeros(2))
    keep_maps(context, "01", stale, mask, networks)

    series = networks.maps[mask] @ rng.standard_normal((2, 40), "f4") + rng.standard_normal(40, "f4")
    reduced = Reduced(mask, series, 20, np.eye(40), np.zeros((40, 2)), *[np.empty(0)] * 4)
    store_reduced(context, "01", reduced, series, np.zeros(mask.shape))
    found = taken_maps(context, "01", networks)[0].whole
    assert np.corrcoef(found[:, 0], networks.maps[mask][:, 0])[0, 1] > 0.8
