import numpy as np
import pytest
from real_head import measure


@pytest.mark.filterwarnings("ignore:.*Given mask will be used")
def test_both_routes_agree_on_a_real_head(shared):
    routes = measure(shared / "data/head")
    t1w, epi = routes.loc["T1w"], routes.loc["EPI"]
    assert (routes["of_peak"] > 0.95).all(), "the right parahippocampal place area peaks where it should"
    assert np.linalg.norm(t1w["centre"] - epi["centre"]) < 3
    assert t1w["t1w_r"] > 0.8
    assert epi["z_r"] > 0.9
    assert epi["in_view"] == pytest.approx(t1w["in_view"], abs=0.02), "the last slice stays where it is"
    assert epi["worst_percent_mm"] < 8, "no tissue is dragged into lost signal"
    assert epi["t1w_r"] > 0.73
