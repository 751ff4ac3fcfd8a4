import pytest
from scipy.stats import binomtest

from sparring.answer.intervals import binomial_interval, within_range


@pytest.mark.parametrize("wins", range(6))
def test_two_values_get_the_exact_binomial_interval(wins):
    exact = binomtest(wins, 5).proportion_ci()
    fresh = [7] * wins + [3] * (5 - wins)
    assert binomial_interval(fresh, 3, 7) == pytest.approx([3 + 4 * end for end in exact])


@pytest.mark.parametrize(
    ("seen", "cut"),
    [
        ([0, 0.4, 1], (0, 1)),
        ([0, 3, 1], (0, 5)),
        ([-3, -0.2], (-5, 0)),
        ([-2, 4], (-5, 5)),
        ([1.5, 3] * 9, (0, 5)),
        ([0.2, 0.9], (0, 5)),
        ([-0.2, -0.9] * 5, (-1, 0)),
    ],
)
def test_an_interval_stops_at_a_limit_that_no_value_crossed(seen, cut):
    assert within_range((-5, 5), seen) == cut
