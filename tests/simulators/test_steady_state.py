import numpy as np
import pytest
from scipy import signal, stats

from sparring.simulators.steady_state import independent_mean, steady_mean


def test_the_interval_is_students():
    values = [3.1, 2.7, 3.9, 3.3]
    assert independent_mean(values).interval == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


def test_batch_means_cover_a_correlated_chain_that_starts_far_away():
    shocks = np.random.default_rng(0).normal(size=(300, 400))
    shocks[:, 0] = 50
    chains = signal.lfilter([1], [1, -0.8], shocks).tolist()

    def coverage(estimates):
        return np.mean([abs(estimate.mean) < estimate.margin for estimate in estimates])

    assert coverage(map(steady_mean, chains)) > 0.9
    assert coverage(independent_mean(chain[100:]) for chain in chains) < 0.6
