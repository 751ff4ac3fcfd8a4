"""What every algorithm must do."""

import random

import pytest
import torch

from sparring.algorithms.registry import ALGORITHMS
from tests.algorithms.driving import (
    UNIT,
    archive_of,
    ask,
    bowl,
    cube,
    drive,
    empty,
    history,
    problem_of,
    tell,
)

PLAIN = [name for name, kind in ALGORITHMS.items() if kind.objection(cube(2)) is None]
ALIASES = "bo-trust", "bo-graph", "bo-replica", "bo-outcomes"
"""With no equations and no internals, these are `bo`."""

pytestmark = pytest.mark.parametrize("name", [name for name in PLAIN if name not in ALIASES])

MIXED = {
    "real": UNIT,
    "rate": {"low": 0.1, "high": 10, "log": True},
    "count": {"low": 0, "high": 5, "integer": True},
    "kind": {"choices": ["a", "b", "c"]},
}


def integers(names, high):
    return {name: {"low": 0, "high": high, "integer": True} for name in names}


def distinct(designs):
    return [len(run.unique(dim=0)) for run in designs]


def test_improves_on_a_bowl(name):
    problem = cube(3)
    tried = drive(ALGORITHMS[name](problem, empty(problem, 16)), bowl, 50)
    # A uniform draw is within r of the optimum with chance 4πr³/3, so the best of 50 has a
    # median loss of 0.022.
    assert bowl(tried).amin(1).median() < (0.035 if name == "random" else 0.015)


def test_starts_from_the_archive(name):
    problem = cube(3)
    tried = drive(ALGORITHMS[name](problem, history(problem, bowl, 16, 60)), bowl, 5)
    uniform = 3 * (1 / 12 + 0.2**2)
    assert bowl(tried).median() < uniform * (1.2 if name == "random" else 0.3)


@pytest.mark.parametrize("thorough", [False, True])
def test_meets_an_integer_equality(name, thorough):
    problem = problem_of(integers("abc", 10), ["a + b + c == 10"], thorough)
    tried = drive(ALGORITHMS[name](problem, history(problem, bowl, 1, 6)), bowl, 6)
    assert [sum(problem.space.decode(x).values()) for x in tried[0]] == [10] * 6
    assert problem.space.contains(tried).all()


def test_stays_in_a_mixed_constrained_space(name):
    problem = problem_of(MIXED, ["real + count <= 3"])
    tried = drive(ALGORITHMS[name](problem, empty(problem, 4)), bowl, 16)
    assert problem.space.contains(tried).all()


@pytest.mark.parametrize("batch", [1, 8])
def test_tries_every_design_of_a_small_space_before_repeating_one(name, batch):
    problem = problem_of(integers("ab", 3))
    tried = drive(ALGORITHMS[name](problem, empty(problem, 8)), bowl, 18, batch)
    assert distinct(tried[:, :16]) == [16] * 8
    assert problem.space.contains(tried).all()


def test_is_not_drawn_to_history_outside_the_space(name):
    problem = cube(2)
    inside = history(problem, bowl, 8, 30)
    outside = inside.x[:, :10] + 5
    archive = archive_of(
        torch.cat([outside, inside.x], dim=1), torch.cat([inside.y[:, :10] - 1, inside.y], dim=1)
    )
    tried = drive(ALGORITHMS[name](problem, archive), bowl, 10)
    assert problem.space.contains(tried).all()
    assert (tried == 1).all(-1).float().mean() < 0.1


def test_starts_when_all_history_lies_outside_the_space(name):
    problem = cube(2)
    outside = history(problem, bowl, 2, 12).x + 1.5
    tried = drive(ALGORITHMS[name](problem, archive_of(outside, bowl(outside))), bowl, 5)
    assert problem.space.contains(tried).all()


@pytest.mark.slow
def test_batches_of_eight_spread_out_and_still_improve(name):
    problem = cube(3)
    tried = drive(ALGORITHMS[name](problem, empty(problem, 16)), bowl, 48, batch=8)
    assert distinct(tried) == [48] * 16
    assert bowl(tried).amin(1).median() < (0.035 if name == "random" else 0.02)


@pytest.mark.slow
def test_learns_to_avoid_a_region_that_fails(name):
    def cliff(x):
        return bowl(1 - x).masked_fill(x[..., 0] > 2 / 3, torch.nan)

    problem = cube(3)
    tried = drive(ALGORITHMS[name](problem, history(problem, cliff, 8, 20)), cliff, 30)
    assert cliff(tried[:, 10:]).isnan().float().mean() < 0.15


def test_escapes_when_everything_has_failed(name):
    def ledge(x):
        return bowl(x).masked_fill(x[..., 0] < 0.7, torch.nan)

    problem = cube(2)
    x = 0.6 * history(problem, bowl, 8, 12).x
    tried = drive(ALGORITHMS[name](problem, archive_of(x, ledge(x))), ledge, 12)
    assert ledge(tried).isfinite().float().mean() > 0.6


def test_copes_with_a_constant_objective(name):
    problem = cube(2)
    tried = drive(ALGORITHMS[name](problem, empty(problem, 2)), lambda x: 0 * bowl(x) + 7, 16)
    assert distinct(tried) == [16, 16]


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_proposes_the_same_at_any_scale(name, scale):
    def tried(loss):
        return drive(ALGORITHMS[name](problem, history(problem, loss, 2, 12)), loss, 4)

    problem = cube(2)
    assert torch.equal(tried(lambda x: scale * bowl(x)), tried(bowl))


def test_one_outlier_does_not_blind_it(name):
    problem = cube(2)
    archive = history(problem, bowl, 16, 15)
    archive.y[:, 0] = 1e9
    tried = drive(ALGORITHMS[name](problem, archive), bowl, 20)
    assert bowl(tried).amin(1).median() < (0.03 if name == "random" else 0.005)


def test_proposes_from_a_large_archive(name):
    problem = cube(50)
    tried = drive(ALGORITHMS[name](problem, history(problem, bowl, 2, 5000)), bowl, 2)
    assert problem.space.contains(tried).all()


@pytest.mark.slow
def test_resumes_from_the_results_alone(name):
    def patchy(x):
        return bowl(x).masked_fill(x[..., 0] > 0.8, torch.nan)

    problem = problem_of(MIXED, thorough=True)
    unbroken, resumed = (ALGORITHMS[name](problem, history(problem, patchy, 1, 14)) for _ in "ab")
    drive(unbroken, patchy, 6, batch=2)
    asks = []
    for result in unbroken.archive.results:
        if not result.query.twin:
            asks.append([])
        asks[-1].append(result.query)
    for queries in asks:
        tell(resumed, queries, patchy)
    assert torch.equal(ask(resumed)[0].design, ask(unbroken)[0].design)


def test_depends_on_its_seed_and_leaves_global_random_state_alone(name):
    def tried(seed):
        return drive(ALGORITHMS[name](problem, history(problem, bowl, 2, 12)), bowl, 3, seed=seed)

    problem = cube(2)
    python_state, torch_state = random.getstate(), torch.get_rng_state()
    assert torch.equal(tried(1), tried(1))
    assert not torch.equal(tried(1), tried(2))
    assert random.getstate() == python_state
    assert torch.equal(torch.get_rng_state(), torch_state)
