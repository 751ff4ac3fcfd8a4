"""What sets the gradient methods apart, against closed forms."""

import pytest
import torch

from sparring.algorithms.gradient.otl_guided import guided
from sparring.algorithms.gradient.otl_lookahead import LookaheadOnTrajectory
from sparring.algorithms.memory import Memory
from tests.algorithms.chains import chain_of, play, started
from tests.algorithms.driving import UNIT, bowl, empty


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_guided_directions_have_the_covariance_of_equation_11():
    phi = torch.tensor([3e200, 4e200], dtype=torch.float64)
    u = guided(normal(40_000, 2) / 2**0.5, phi, 0.6, normal(40_000, 1, seed=1))
    sigma = 0.4 * torch.eye(2) / 2 + 0.6 * torch.tensor([[9, 12], [12, 16]]) / 25
    torch.testing.assert_close(u.T.cov(), sigma.double(), atol=0.015, rtol=0)


def test_guidance_is_isotropic_where_the_cost_is_flat():
    assert guided(normal(5, 2), torch.zeros(2), 0.5, normal(5, 1)).equal(normal(5, 2))


@pytest.mark.parametrize(("name", "rounds"), [("otl", 3), ("otl-guided", 3), ("otl-residual", 2)])
def test_branches_start_from_the_trajectory_and_only_pairs_share_a_seed(name, rounds):
    problem = chain_of({"x": UNIT})
    results = play(started(name, problem, empty(problem, 1)), bowl, 2 * rounds).results
    assert [result.query.start for result in results] == [None] * rounds + [rounds - 1] * rounds
    assert sum(result.query.twin for result in results) == (0 if name == "otl-residual" else 2)


def measured(paths):
    memory = Memory(*paths.new_zeros(2, paths.shape[1]))
    for path in paths:
        memory.add(path)
    return memory.rounds


@pytest.mark.parametrize("a", [0, 0.5, 0.8])
def test_memory_is_read_from_a_fading_effect_or_from_noise_alone(a):
    fading = 7 + normal(5, 1, 1) * a ** torch.arange(80.0)
    assert measured(fading) == pytest.approx(1 / (1 - a), rel=0.01)
    shocks, noise = normal(160, 60, 64), [0]
    for shock in shocks:
        noise.append(a * noise[-1] + shock)
    assert measured(torch.stack(noise[-120:], dim=-1)) == pytest.approx(1 / (1 - a), abs=0.8)


def test_memory_covers_a_delay_and_ignores_failures():
    paths = (torch.arange(40) >= 6).double().repeat(3, 1, 1)
    paths[0], paths[1, 0, 30] = torch.nan, torch.nan
    assert measured(paths) == pytest.approx(6)


@pytest.mark.parametrize(("a", "shortest", "longest"), [(0, 4, 8), (0.7, 15, 22)])
def test_the_horizon_follows_the_memory_in_the_archive(a, shortest, longest):
    problem = chain_of({"x": UNIT})
    assert LookaheadOnTrajectory(problem, empty(problem, 1)).horizon == 8
    loop = started("otl-lookahead", problem, empty(problem, 16))
    archive = play(loop, lambda s: bowl(s - 3), 1000, a=a, noise=0.1, finish=False)
    assert shortest <= archive.results[-1].cost <= longest
    assert shortest <= LookaheadOnTrajectory(problem, archive).horizon <= longest
