import numpy as np
import pytest
from scipy import stats

from bids_fnorm.decomposition.infomax import _Logistic


def test_the_density_is_scipys_logistic(rng):
    sources = rng.standard_normal((3, 1500)) * np.array([[0.01], [3], [100]])
    for row in sources:
        assert _Logistic().log_lik(row) == pytest.approx(-stats.logistic.logpdf(row).mean(), abs=1e-12)
    score, slope = _Logistic().score_and_der(sources)
    np.testing.assert_allclose(score, 2 * stats.logistic.cdf(sources) - 1, rtol=0, atol=1e-13)
    np.testing.assert_allclose(slope, 2 * stats.logistic.pdf(sources), rtol=0, atol=1e-13)
