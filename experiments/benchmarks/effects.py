"""How often the 95% intervals of the report's effects cover the true change in the mean."""

import math
from collections.abc import Callable
from importlib import import_module
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from sparring.cli.scaffold import EXAMPLES
from sparring.study.reader import load_study, parse_study
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

TRUTH_SEEDS = range(10**6, 10**6 + 24)
"""An example's true change is a mean over these, which both designs share."""
SCHEDULES = ("bo", "bo-trust")
"""The seeds take these in turn."""
STRIDE = 4
"""Along a curve, one setting in so many is checked."""


class System(NamedTuple):
    study: Study
    simulate: Callable[[Design, int], Any]
    mean: Callable[[Design], float]


def example(name: str) -> System:
    study = load_study(EXAMPLES / name / "study.toml")
    simulate = import_module(f"sparring.examples.{name}.model").simulate
    return System(study, simulate, lambda d: fmean(simulate(d, s)["cost"] for s in TRUTH_SEEDS))


def synthetic(
    inputs: str, mean: Callable[..., float], draw: Callable[[float, Design, Any], float]
) -> System:
    """On the unit cube. `draw` scatters one evaluation about its mean."""

    def simulate(design: Design, seed: int) -> float:
        return draw(mean(**design), design, np.random.default_rng(seed))

    box = {name: {"low": 0, "high": 1} for name in inputs}
    return System(parse_study({"budget": 60, "inputs": box}), simulate, lambda d: mean(**d))


def _shocked(mean: float, design: Design, rng: Any) -> float:
    rate = 0.05 + 0.2 * design["a"]
    return mean + 30 * ((rng.random() < rate) - rate) + rng.normal(0, 0.1)


SYSTEMS = {
    "`warehouse`": example("warehouse"),
    "`queue`": example("queue"),
    "a bowl with Gaussian noise": synthetic(
        "abcd",
        lambda a, b, c, d: 8 * (a - 0.3) ** 2 + 3 * (b - a) ** 2 + c,
        lambda mean, _, rng: rng.normal(mean, 0.2),
    ),
    "skewed noise": synthetic(
        "abcd",
        lambda a, b, c, d: math.exp(5 * (a - 0.4) ** 2 + 2 * abs(b - 0.6) + a * c),
        lambda mean, _, rng: mean * rng.lognormal(-0.08, 0.4),
    ),
    "rare shocks": synthetic("ab", lambda a, b: 3.5 + 5 * a + 4 * (b - 0.5) ** 2, _shocked),
}


def one_run(seed: int, system: str) -> Result:
    study, simulate, mean = SYSTEMS[system]
    with open_driver(Job(study, seed=seed, simulator=simulate)) as driver:
        effects = driver.run(SCHEDULES[seed % len(SCHEDULES)]).effects
    at_answer, moves = mean(effects.design), []
    for effect in effects.objectives[study.objective.name]:
        for move in {*effect.moves[::STRIDE], effect.peak}:
            if (moved := effects.design | {effect.name: move.setting}) != effects.design:
                moves.append((move.low, mean(moved) - at_answer, move.high))
    return {
        "moves": len(moves),
        "covered": sum(bool(low <= true <= high) for low, true, high in moves),
        "signed": sum(bool(low > 0 or high < 0) for low, _, high in moves),
    }


SERIES = [RUNS := grid("effects", one_run, seed=range(2), system=SYSTEMS)]


def coverage() -> str:
    rows = []
    for system in SYSTEMS:
        runs = RUNS.results(system=system)
        moves, *counts = (sum(run[key] for run in runs) for key in ("moves", "covered", "signed"))
        rows.append([system, moves, *(f"{each / moves:.0%}" for each in counts)])
    return table(["the report's effects", "moves checked", "held", "exclude zero"], rows)


BLOCKS = {"effects": coverage}
