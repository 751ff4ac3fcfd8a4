"""How often an answer meets its limit, and whether it is rightly called feasible.

Each problem has a closed form. Its cost is least at a design that breaks the limit, and the limited
outcome falls along one direction from there. Each run is the real search, with no history or race.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import median

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

import sparring
from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from experiments.harness.statistics import count
from experiments.problems.problem import Design, seed_of

Rng = np.random.Generator


@dataclass(frozen=True)
class Load:
    """A limited outcome, as a function of the protection from 0 to 1 that a design buys."""

    mean: Callable[[float], float]
    draw: Callable[[float, Rng], float]


def gaussian(rng: Rng) -> Load:
    sd, bend = rng.choice([0.1, 0.3, 1.0]), rng.uniform(0.5, 3)

    def mean(u: float) -> float:
        return 2 + 8 * math.exp(-bend * u)

    return Load(mean, lambda u, rng: rng.normal(mean(u), sd))


def rate(rng: Rng) -> Load:
    most, power = rng.choice([0.3, 0.5, 0.9]), rng.choice([1, 2])

    def mean(u: float) -> float:
        return most * (1 - u) ** power

    return Load(mean, lambda u, rng: rng.random() < mean(u))


def shocked(rng: Rng) -> Load:
    most, size, scatter = (
        rng.choice([0.2, 0.3, 0.4]),
        rng.choice([10, 30, 100]),
        rng.choice([0, 0.5]),
    )
    slope = rng.choice([-1, 0, 1])

    def draw(u: float, rng: Rng) -> float:
        shock = size * rng.lognormal(-(scatter**2) / 2, scatter) * (rng.random() < most * (1 - u))
        return rng.normal(3 + slope * u, 0.2) + shock

    return Load(lambda u: 3 + slope * u + size * most * (1 - u), draw)


def counts(rng: Rng) -> Load:
    most = rng.choice([2, 5, 20])

    def mean(u: float) -> float:
        return most * math.exp(-3 * u)

    return Load(mean, lambda u, rng: rng.poisson(mean(u)))


LOADS = {"Gaussian": gaussian, "0 or 1": rate, "shocks": shocked, "counts": counts}


class System:
    """The protection is a weighted mean of up to three of the inputs."""

    def __init__(self, kind: str, seed: int) -> None:
        rng = np.random.default_rng(seed_of("limits", kind, seed))
        self.d, self.budget = 1 + seed % 6, (30, 30, 60)[seed // 6 % 3]
        self.load, self.noise = LOADS[kind](rng), rng.choice([0, 0.02, 0.1])
        self.weights = rng.uniform(0.5, 1, self.d) * (np.arange(self.d) < rng.integers(1, 4))
        self.weights /= self.weights.sum()
        self.flipped = rng.random(self.d) < 0.5
        self.cheapest = np.where(self.weights, 0.3, 1) * rng.uniform(0.1, 0.9, self.d)
        self.needed = rng.uniform(0.4, 0.7)
        self.limit = float(self.load.mean(self.needed))

    def point(self, design: Design) -> NDArray[np.float64]:
        x = np.array([design[f"x{i}"] for i in range(self.d)])
        return np.where(self.flipped, 1 - x, x)

    def cost(self, x: NDArray[np.float64]) -> float:
        return float(1 + ((x - self.cheapest) ** 2).sum())

    def simulate(self, design: Design, seed: int) -> dict[str, float]:
        x, rng = self.point(design), np.random.default_rng(seed)
        load = self.load.draw(min(self.weights @ x, 1), rng)
        return {"cost": rng.normal(self.cost(x), self.noise), "load": float(load)}

    @cached_property
    def best(self) -> float:
        """The cost of the cheapest design's projection on those that meet the limit."""

        def moved(step: float) -> NDArray[np.float64]:
            return np.minimum(self.cheapest + step * self.weights, 1)

        return self.cost(moved(brentq(lambda s: self.weights @ moved(s) - self.needed, 0, 100)))

    def regret(self, x: NDArray[np.float64]) -> float:
        """0 at the best design and 1 at the median feasible one. Breaking the limit costs 1."""
        if self.weights @ x < self.needed:
            return 1.0
        designs = np.random.default_rng(0).random((4000, self.d))
        typical = median(map(self.cost, designs[designs @ self.weights >= self.needed]))
        return (self.cost(x) - self.best) / (typical - self.best)


def one_run(seed: int, kind: str) -> Result:
    system = System(kind, seed)
    result = sparring.optimize(
        system.simulate,
        {f"x{i}": (0.0, 1.0) for i in range(system.d)},
        objective={"name": "cost"},
        internals={"load": {}},
        constraints=[f"load <= {system.limit:.12f}"],
        budget=system.budget,
        schedule="bo",
        seed=seed,
    )
    x = system.point(result.design)
    truth = {"cost": system.cost(x), "load": system.load.mean(min(system.weights @ x, 1))}
    intervals = {name: result.outcomes[name]["interval"] for name in truth}
    return {
        "called": result.feasible,
        "feasible": bool(truth["load"] <= system.limit),
        "regret": system.regret(x),
        **{k: bool(low - 1e-9 <= truth[k] <= high + 1e-9) for k, (low, high) in intervals.items()},
    }


SERIES = [RUNS := grid("limits", one_run, seed=range(54), kind=LOADS)]


def verdicts() -> str:
    rows = []
    for kind, runs in [*((k, RUNS.results(kind=k)) for k in LOADS), ("all", RUNS.results())]:
        wrong = count(not run["feasible"] for run in runs if run["called"])
        feasible, called, cost, load = (
            count(run[key] for run in runs) for key in ("feasible", "called", "cost", "load")
        )
        regret = f"{median(run['regret'] for run in runs):.2f}"
        rows.append([kind, feasible, called, wrong, regret, cost, load])
    answers = ["feasible", "called feasible", "of those, wrongly", "median regret"]
    return table(["the limit's noise", *answers, "cost's interval held", "the limit's held"], rows)


BLOCKS = {"limits": verdicts}
