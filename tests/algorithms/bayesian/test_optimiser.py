from dataclasses import replace

import pytest
import torch

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.registry import algorithm
from sparring.pipeline.problems import real_problem
from sparring.schedules.loop import Loop
from tests.algorithms.driving import archive_of, ask, bowl, cube, drive, history
from tests.replicas.systems import box, rng, uniform


def slope(x):
    return x.sum(-1)


@pytest.mark.parametrize(("radius", "lowest"), [(0.1, 0.7), (0.5, 0.3), (1, 0)])
def test_the_radius_is_the_longest_step_along_each_input(radius, lowest):
    problem = cube(2)
    x = 0.8 + 0.2 * history(problem, slope, 8, 14).x
    x[:, 0] = 0.8
    explorer = algorithm(f"bo(acquisition='-sd', radius={radius}, explore=0, greedy=0)")
    [query] = ask(explorer(problem, archive_of(x, slope(x))))
    assert lowest - 1e-6 <= query.design.min() < lowest + 0.05


def test_an_optimum_on_a_bound_is_reached():
    problem = cube(3)
    tried = drive(algorithm("bo")(problem, history(problem, slope, 4, 12)), slope, 10)
    assert slope(tried).amin(1).median() < 0.01


def test_the_default_beats_the_textbook_on_a_skewed_cost_in_ten_dimensions():
    def cost(x):
        return (3 * bowl(x)).exp()

    problem = cube(10)
    textbook, default = (
        bowl(drive(algorithm(name)(problem, history(problem, cost, 6, 30)), cost, 15)).amin(1)
        for name in ("bo-ei", "bo")
    )
    assert default.mean() < 0.5 * textbook.mean()


@pytest.mark.slow
def test_under_heavy_noise_a_lucky_row_does_not_hold_the_search_in_its_region():
    def well(x):
        return 1 - (-(x[..., :2] - 0.15).square().sum(-1) / 0.08).exp()

    def noisy(x):
        return well(x) + 0.4 * torch.randn(x.shape[:-1], generator=stream)

    problem, stream = cube(6), rng()
    past = history(problem, noisy, 36, 40)
    past.x[:, 0], past.y[:, 0] = 0.8, past.y.amin(1) - 0.3
    assert (
        well(drive(algorithm("bo")(problem, past), noisy, 30)).amin(1).max() < 0.25
    )  # Outside, 1.


@pytest.mark.parametrize("acquisition", ["kg", "ei", "ucb", "pi", "thompson", '"mean - sd"'])
@pytest.mark.parametrize("limited", [True, False], ids=["a limit", "two objectives"])
def test_every_acquisition_serves_every_kind_of_goal(acquisition, limited):
    def outcomes(x):
        """The front is at x1 = 0.3, and meets the limit from x0 = 0.5."""
        waste = 4 * (x[..., 1].double() - 0.3) ** 2
        return torch.stack([x[..., 0] + waste, 1 - x[..., 0] + waste], dim=-1)

    keys = {"objectives": [{"name": "cost"}, {"name": "wait"}]}
    keys = {"internals": {"wait": {}}, "constraints": ["wait <= 0.5"]} if limited else keys
    problem, x = replace(real_problem(*box(2, **keys)), thorough=False), uniform(4, 10, 2).float()
    loop = Loop(problem, Archive(x, outcomes(x), history=10), seed=0)
    loop.begin(algorithm(f"bo(acquisition={acquisition}, explore=0)"))
    while queries := loop.ask(8):
        cost, wait = outcomes(queries[0].design).split(1, dim=1)
        loop.tell([QueryResult.of(queries[0], cost, wait, wait[:, :0])])
    tried = loop.archive.x[:, 10:]
    assert (tried[..., 1] - 0.3).abs().median() < 0.1  # At random, it is 0.25.
    if limited:
        assert (tried[..., 0] - 0.5).abs().median() < 0.1
    else:
        assert tried[..., 0].std(1).median() > 0.1  # One objective would draw all to one end.
