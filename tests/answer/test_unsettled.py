"""Restarts and intervals on chains whose mean from a fresh start is known in closed form."""

from dataclasses import replace
from functools import partial
from random import Random
from statistics import fmean, median

import pytest
import torch

from sparring.algorithms.archive import Query, QueryResult
from sparring.algorithms.memory import lasting_effect
from sparring.algorithms.pilot import Pilot
from sparring.algorithms.registry import ALGORITHMS
from sparring.algorithms.trajectories import trajectories
from sparring.answer.confirmation import Confirmation, reserve
from sparring.schedules.loop import Loop
from tests.algorithms.chains import chain_of
from tests.algorithms.driving import UNIT, answer, empty

ROUNDS = 20
MEASURED = range(6, ROUNDS + 1)
ON_TRAJECTORY = ["otl", "otl-guided", "otl-residual", "otl-lookahead"]


class Run:
    """One run on `step(state, x, rng) -> (state, loss)`."""

    def __init__(self, step, budget, seed=0):
        problem = chain_of({"x": UNIT})
        study = problem.study.model_copy(update={"budget": budget})
        self.problem = replace(problem, rounds=ROUNDS, study=study)
        self.loop = Loop(self.problem, empty(self.problem, 1), seed)
        self.archive = self.loop.archive
        self.step, self.budget, self.seed = step, budget, seed
        self.states, self.told = [], []

    def answer(self, queries):
        results, stream = [], None
        for query in queries:
            stream = stream if query.twin else f"{self.seed}/{len(self.states)}"
            state, rng = None if query.start is None else self.states[query.start], Random(stream)
            losses = []
            for _ in range(query.rounds or ROUNDS):
                state, loss = self.step(state, query.design.item(), rng)
                losses.append(loss)
            self.states.append(state)
            row = torch.tensor([losses], dtype=torch.float64)
            results.append(QueryResult.of(query, row, row[:, :0], row[:, :0]))
        self.loop.tell(results)
        self.told.append(results)

    def spend(self, until, algorithm=None):
        if algorithm:
            self.loop.begin(algorithm)
        while queries := self.loop.ask(until):
            self.answer(queries)
        return self

    def conclude(self, name="otl-lookahead"):
        self.spend(self.budget // 4, partial(Pilot, until=self.budget // 4, seed=self.seed))
        self.spend(self.budget // 2, ALGORITHMS[name])
        self.spend(self.budget - reserve(self.problem, self.archive, self.budget))
        self.spend(self.budget, partial(Confirmation, budget=self.budget))
        return answer(self.problem, self.archive)


def epidemic(age, x, rng):
    """Caution pays until round 22, and is a mere cost after it."""
    age = (age or 0) + 1
    return age, (20 * (x - 0.8) ** 2 + 10 if age <= 22 else 0) + x**2 / 5 + rng.gauss(0, 0.01)


def trend(age, x, rng):
    age = (age or 0) + 1
    return age, 10 * (x - age / 60) ** 2 + age / 10 + rng.gauss(0, 0.01)


def mixing(a):
    def step(level, x, rng):
        level = a * (level or 0) + rng.gauss(0, 0.3)
        return level, level + 10 * (x - 0.7) ** 2

    return step


def dying(alive, x, rng):
    alive = rng.random() > 0.03 and alive is not False
    return alive, alive * rng.gauss(10 - x, 0.5)


@pytest.mark.parametrize("name", ON_TRAJECTORY)
@pytest.mark.parametrize(("step", "best"), [(epidemic, 0.79), (trend, fmean(MEASURED) / 60)])
def test_the_search_optimises_what_an_evaluation_measures(name, step, best):
    run = Run(step, 900).spend(900, ALGORITHMS[name])
    run.loop.finish()
    assert run.archive.x[0, -1].item() == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("name", ON_TRAJECTORY)
def test_restarts_follow_from_the_results_alone(name):
    unbroken, resumed = Run(epidemic, 300).spend(300, ALGORITHMS[name]), Run(epidemic, 300)
    resumed.loop.begin(ALGORITHMS[name])
    for results in unbroken.told:
        resumed.loop.tell(results)
    for one, other in zip(unbroken.loop.ask(999), resumed.loop.ask(999), strict=True):
        assert one.design.equal(other.design)
        assert (one.start, one.rounds) == (other.start, other.rounds)


@pytest.mark.parametrize(("step", "longest"), [(epidemic, range(22, 60)), (mixing(0.5), [150])])
def test_the_pilot_starts_afresh_only_if_it_must(step, longest):
    run = Run(step, 150).spend(150, partial(Pilot, until=150, seed=0))
    assert max(path.losses.shape[1] for path in trajectories(run.archive)) in longest


def test_an_effect_is_forecast_from_its_first_rounds():
    effect = -1 + 3 * 0.92 ** torch.arange(40, dtype=torch.float64)
    assert effect[:10].min() > 0
    forecast = lasting_effect(effect[None, :10], 40).item()
    assert forecast == pytest.approx(effect[10:].mean().item(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "truth", "budget", "widest"),
    [
        (mixing(0), lambda x: 10 * (x - 0.7) ** 2, 100, 0.8),
        (mixing(0.95), lambda x: 10 * (x - 0.7) ** 2, 240, 4),
        (mixing(0.5), lambda x: 10 * (x - 0.7) ** 2, 24, 6),
        (dying, lambda x: (10 - x) * fmean(0.97**t for t in MEASURED), 400, 9),
    ],
)
def test_intervals_cover_the_mean_from_a_fresh_start(step, truth, budget, widest):
    found = [Run(step, budget, seed).conclude() for seed in range(20)]
    covered = [
        one.loss.interval[0] <= truth(one.design.item()) <= one.loss.interval[1] for one in found
    ]
    assert sum(covered) >= 17  # 95% intervals fail this one time in sixty.
    assert median(one.loss.interval[1] - one.loss.interval[0] for one in found) < widest


def test_rounds_that_agree_by_chance_leave_a_width_within_the_range():
    def coin(_, x, rng):
        return None, float(rng.random() < 0.02 + 0.5 * x**2)

    found = [Run(coin, 100, seed).conclude() for seed in range(8)]
    assert any(one.loss.mean == 0 for one in found)
    assert all(0 <= one.loss.interval[0] < one.loss.interval[1] <= 1 for one in found)


def test_the_interval_of_a_share_ends_at_one():
    def nearly_all(_, x, rng):
        return None, 0.3 if rng.random() < 0.03 else rng.uniform(0.98, 1)

    found = [Run(nearly_all, 100, seed).conclude() for seed in range(4)]
    assert max(one.loss.interval[1] for one in found) == 1


def test_a_confirmation_that_went_on_from_a_dead_trajectory_is_not_believed():
    def doomed(age, x, rng):
        return (age or 0) + 1, 10.0 * ((age or 0) < 25)

    run, design = Run(doomed, 100), torch.tensor([[0.5]])
    run.answer([Query(design, 90)])
    run.archive.hand_on(design, torch.zeros(1, dtype=torch.float64))
    run.answer([Query(design, 10, start=0, purpose="estimate")])
    found = answer(run.problem, run.archive).loss
    assert (found.mean, found.fresh, found.long_run) == (10, 0, 0)
