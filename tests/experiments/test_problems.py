"""The benchmark's problems, against values that COCO and the examples' studies give."""

import random
from statistics import fmean, stdev

import cocoex
import pytest

from experiments.benchmarks.comparison.quick import run_batch
from experiments.benchmarks.comparison.runs import run_peer, run_sparring
from experiments.benchmarks.comparison.summary import FEWEST, STRATA
from experiments.problems import coco
from experiments.problems.instances import HALVES, Instance
from experiments.problems.problem import Search
from experiments.problems.simulators import SIMULATORS
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space


def sphere(budget, suite="bbob", **settings):
    fixed = {"family": "sphere", "function": 1, "inputs": 2, "rows": 40, "number": 1}
    return Instance(suite=suite, budget=budget, noise=0.05, **fixed, **settings)


def test_the_halves_share_no_function_and_each_fills_every_stratum():
    tuning, test = HALVES["tuning"], HALVES["test"]
    for key in ("function", "family"):
        assert not {getattr(each, key) for each in tuning} & {getattr(each, key) for each in test}
    assert {each.function for each in tuning + test} == {*range(1, 25), *SIMULATORS}
    for half in HALVES.values():
        assert len({each.name for each in half}) == len(half) >= 100
        assert all(sum(map(holds, half)) >= FEWEST for holds in STRATA.values())


def test_regret_runs_from_cocos_optimum_to_the_median_design():
    problem, rng = coco.bbob(1, 5, 1, 0.4, False), random.Random(1)
    assert problem.best == pytest.approx(79.48)  # The sphere's first instance, in any dimension.
    regrets = [problem.regret(problem.truth(problem.random_design(rng))) for _ in range(2000)]
    assert min(regrets) > 0
    assert fmean(regret < 1 for regret in regrets) == pytest.approx(0.5, abs=0.04)
    design = problem.random_design(rng)
    draws = [problem.regret(problem.simulate(design, seed)) for seed in range(2000)]
    assert fmean(draws) == pytest.approx(problem.regret(problem.truth(design)), abs=0.03)
    assert stdev(draws) == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("on_bound", [False, True])
def test_the_box_holds_the_optimum_inside_or_on_its_bounds(on_bound):
    optimum = cocoex.BareProblem("bbob", 8, 10, 3).best_parameter()
    box = [*zip(coco.bbob(8, 10, 3, 0, on_bound).inputs.values(), optimum, strict=True)]
    assert all(-5 <= entry["low"] <= at <= entry["high"] <= 5 for entry, at in box)
    assert sum(at in entry.values() for entry, at in box) == 5 * on_bound


def test_a_design_that_beats_the_constrained_optimum_breaks_a_limit_and_scores_1():
    problem, rng = coco.constrained(1, 2, 1, 0, limits=3), random.Random(0)
    truths = [problem.truth(problem.random_design(rng)) for _ in range(30_000)]
    assert {problem.regret(each) for each in truths if each["value"] < problem.best} == {1}
    assert 0 < min(map(problem.regret, truths)) < 0.02


@pytest.mark.parametrize("name", ["warehouse", "queue"])
def test_a_repaired_design_meets_the_studys_constraints_and_stays_put(name):
    problem, rng = SIMULATORS[name], random.Random(0)
    space = Space(parse_study(problem.keywords() | {"budget": 9}))
    for design in (problem.random_design(rng) for _ in range(50)):
        assert space.contains(space.encode(design))
        assert problem.repair(design) == pytest.approx(design)


def test_no_optimiser_gets_past_the_budget():
    search = Search(SIMULATORS["tandem"], budget=1, rows=1, seed=0)
    search.evaluate(design := search.history[0][0])
    with pytest.raises(RuntimeError, match="spent"):
        search.evaluate(design)


@pytest.mark.slow
def test_every_way_to_run_an_instance_comes_near_the_spheres_optimum():
    results = [
        run_peer("cma", sphere(200)),
        run_peer("optuna", sphere(8)),
        run_sparring(sphere(12)),
        run_batch(None, sphere(12)),
    ]
    assert [result["regret"] < 0.05 for result in results] == 4 * [True]
    limited = sphere(12, "bbob-constrained", limits=1)
    assert run_batch(None, limited)["regret"] < 0.5
    assert "cannot serve" in run_batch("mtl", limited)["refused"]
