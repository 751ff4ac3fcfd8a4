import torch

from sparring.algorithms.archive import Query
from sparring.algorithms.bayesian.bo import ExpectedImprovementBO
from sparring.algorithms.bayesian.trust import TrustRegionBO
from tests.algorithms.driving import archive_of, ask, bowl, cube, drive, history, tell


def slope(x):
    return x.sum(-1)


def test_the_region_halves_after_failures_and_doubles_after_successes():
    def step():
        return (search.archive.x[0, search.archive.y.argmin()] - ask(search)[0].design).amax()

    def evaluate(*places):
        for place in places:
            tell(search, [Query(torch.full((1, 2), place))], slope)

    problem = cube(2)
    x = 0.8 + 0.2 * history(problem, slope, 1, 12).x
    search = TrustRegionBO(problem, archive_of(x, slope(x)))
    assert 0.15 < step() < 0.301
    evaluate(0.96, 0.97, 0.98, 0.99, 0.95, 0.94, 0.93, 0.92)
    assert 0.04 < step() < 0.076
    evaluate(0.75, 0.7)
    assert 0.076 < step() < 0.151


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
