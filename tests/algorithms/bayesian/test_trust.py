import pytest

from sparring.algorithms.bayesian.bo import ExpectedImprovementBO
from sparring.algorithms.bayesian.trust import TrustRegionBO, trust_region
from tests.algorithms.driving import archive_of, ask, bowl, cube, drive, history


def slope(x):
    return x.sum(-1)


@pytest.mark.parametrize(("place", "lowest"), [(0.8, 0.4), (0.2, 0.05), (0.05, 0)])
def test_a_bound_is_neared_in_steps(place, lowest):
    problem = cube(2)
    x = place + 0.2 * history(problem, slope, 8, 14).x
    x[:, 0] = place
    box = trust_region(problem.space, x[:, :1], TrustRegionBO.settings)
    assert box.low.max().item() == pytest.approx(lowest, abs=1e-6)
    [query] = ask(TrustRegionBO(problem, archive_of(x, slope(x))))
    assert lowest - 1e-6 <= query.design.min() < place


def test_an_optimum_on_a_bound_is_reached():
    problem = cube(3)
    tried = drive(TrustRegionBO(problem, history(problem, slope, 4, 12)), slope, 10)
    assert slope(tried).amin(1).median() < 0.01


def test_it_beats_plain_improvement_on_a_skewed_cost_in_ten_dimensions():
    def cost(x):
        return (3 * bowl(x)).exp()

    problem = cube(10)
    plain, trust = (
        bowl(drive(kind(problem, history(problem, cost, 6, 30)), cost, 15)).amin(1).mean()
        for kind in (ExpectedImprovementBO, TrustRegionBO)
    )
    assert trust < 0.5 * plain
