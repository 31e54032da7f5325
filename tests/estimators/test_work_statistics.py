import numpy as np
import pytest
from scipy.signal import lfilter

from neuralfe.estimators.correlation import correlation
from neuralfe.estimators.crooks import crooks_slope


@pytest.mark.parametrize(("memory", "count"), [(0.5, 50_000), (0.95, 500_000)])
def test_inefficiency_of_an_autoregressive_series(memory, count):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=count))
    assert correlation(series).inefficiency == pytest.approx((1 + memory) / (1 - memory), rel=0.1)


def test_independent_values_are_seldom_called_correlated():
    series = np.random.default_rng(0).normal(size=(1000, 80))
    assert sum(correlation(one).inefficiency > 1 for one in series) <= 10


@pytest.mark.parametrize("count", [2000, 100_000])
def test_crooks_slope_is_the_true_beta_over_the_assumed_one(count):
    forward, reverse = np.random.default_rng(0).normal(2, 2, (2, count))
    assert crooks_slope(forward, reverse, 0.0).misfit < 3
    wrong = crooks_slope(1.25 * forward, 1.25 * reverse, 0.0)
    assert wrong.value == pytest.approx(0.8, abs=0.06)
    assert wrong.misfit > 5
