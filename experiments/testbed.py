"""The twelve problems of the benchmark, as black boxes: no `depends_on`, and no internals.

    case = CASES["SAN-1"]
    case.study, case.simulate(design, seed), case.history(seed), case.true_value(design)
    case.regret(case.true_value(design))

Run as a script, it searches for the reference values of the problems that it is given.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from botorch import test_functions
from harness import parser, show, table

from sparring.cli.scaffold import EXAMPLES
from sparring.pipeline.driver import Driver
from sparring.seeds import derive
from sparring.simulators.imports import import_file
from sparring.simulators.testbed import testbed_function
from sparring.study.history import Row, write_history
from sparring.study.reader import load_study, parse_study
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

HISTORY, BUDGET = 40, 60
FRESH_SEEDS = [derive(0, "true value", index) for index in range(200)]

Simulate = Callable[[Design, int], float]


@dataclass(frozen=True)
class System:
    study: Study
    simulate: Simulate
    mean: Callable[[Design], float] | None = None
    """The expected objective, where it has a closed form."""


@dataclass(frozen=True)
class Case:
    """A problem. Its values are in its own units and sign."""

    build: Callable[[], System]
    best: float
    """The reference optimum."""
    median: float
    """The median true value of a random design."""
    set_aside: bool = False
    """Whether it was kept out of all tuning."""
    rows: int = HISTORY
    """Of history."""

    @cached_property
    def system(self) -> System:
        return self.build()

    @property
    def study(self) -> Study:
        return self.system.study

    @cached_property
    def space(self) -> Space:
        return Space(self.study)

    def simulate(self, design: Design, seed: int) -> float:
        return self.system.simulate(design, seed)

    def random_designs(self, count: int, seed: int) -> list[Design]:
        return [*map(self.space.decode, self.space.sample((count,), self.space.generator(seed)))]

    def history(self, seed: int) -> list[Row]:
        designs = enumerate(self.random_designs(HISTORY, derive(seed, "history"))[: self.rows])
        return [Row(x, self.simulate(x, derive(seed, "history", index))) for index, x in designs]

    def true_value(self, design: Design, replications: int = len(FRESH_SEEDS)) -> float:
        """The expected objective: exact, or else the mean over seeds that no run has seen."""
        if self.system.mean:
            return self.system.mean(design)
        return fmean(self.simulate(design, seed) for seed in FRESH_SEEDS[:replications])

    def regret(self, value: float) -> float:
        """0 at the reference optimum, and 1 at the median design."""
        return (value - self.best) / (self.median - self.best)

    @contextmanager
    def driver(self, seed: int) -> Iterator[Driver]:
        """The pipeline in a temporary run folder, with the history of this seed."""
        with TemporaryDirectory() as name:
            study = self.study
            if self.rows:
                study = study.model_copy(update={"history": Path(name, "history.csv")})
                write_history(self.history(seed), study, study.history)
            with open_driver(Job(study, seed=seed, simulator=self.simulate)) as opened:
                yield opened


def study_of(inputs: dict[str, Any], goal: str = "minimize", constraints: Any = ()) -> Study:
    objective = {"name": "value", "goal": goal}
    return parse_study(
        {"budget": BUDGET, "objective": objective, "inputs": inputs, "constraints": constraints}
    )


def simopt(name: str, d: int, goal: str, replications: int, **box: Any) -> Callable[[], System]:
    def build() -> System:
        study = study_of({f"x{i}": box for i in range(d)}, goal)
        return System(study, testbed_function(name, replications, study))

    return build


def example(name: str) -> Callable[[], System]:
    def build() -> System:
        whole = load_study(EXAMPLES / name / "study.toml")
        simulate = import_file(EXAMPLES / name / "model.py").simulate
        inputs = {k: entry.model_dump(exclude={"description"}) for k, entry in whole.inputs.items()}
        study = study_of(inputs, constraints=whole.constraints)
        return System(study, lambda design, seed: simulate(design, seed)["cost"])

    return build


def synthetic(
    name: str,
    d: int,
    noise: Callable[[np.random.Generator, float], float],
    integers: int = 0,
    choices: int = 0,
) -> Callable[[], System]:
    """A BoTorch test function, whose optimum is moved to a random design that is not the centre.

    The first inputs are integers from 0 to 20, and the next are choices among four shuffled values.
    """

    def build() -> System:
        usual = getattr(test_functions, name)(dim=d)
        function = type(usual)(dim=d, bounds=[(-1e4, 1e4)] * d)
        width = (usual.bounds[1] - usual.bounds[0]).numpy()
        rng = np.random.default_rng(derive(0, name))
        optimum = rng.integers(3, 18, d) / 20
        inputs: dict[str, Any] = {f"x{i}": {"low": 0, "high": 1} for i in range(d)}
        places: list[Callable[[Any], float]] = [float] * d
        for i in range(integers):
            inputs[f"x{i}"], places[i] = {"low": 0, "high": 20, "integer": True}, lambda k: k / 20
        for i in range(integers, integers + choices):
            values = rng.permutation(optimum[i] + np.array([0, -0.3, 0.2, 0.4]))
            inputs[f"x{i}"] = {"choices": [*"abcd"]}
            places[i] = dict(zip("abcd", values, strict=True)).get

        def mean(design: Design) -> float:
            x = np.array([place(design[key]) for place, key in zip(places, inputs, strict=True)])
            moved = usual.optimizers[0] + torch.from_numpy((x - optimum) * width)
            return function.evaluate_true(moved[None]).item()

        def simulate(design: Design, seed: int) -> float:
            value = mean(design)
            return value + noise(np.random.default_rng(seed), value)

        return System(study_of(inputs), simulate, mean)

    return build


def normal(sd: float) -> Callable[[np.random.Generator, float], float]:
    return lambda rng, value: rng.normal(0, sd)


def heavy_tailed(scale: float) -> Callable[[np.random.Generator, float], float]:
    return lambda rng, value: scale * rng.standard_t(3)


def skewed(sd: float) -> Callable[[np.random.Generator, float], float]:
    """Log-normal, and in proportion to the value."""
    return lambda rng, value: (1 + value) * (rng.lognormal(-(sd**2) / 2, sd) - 1)


MIN, MAX = "minimize", "maximize"

# A test function's optimum is known, and the first four problems' references were fixed before any
# algorithm here was written. The warehouse's optimum shares out the shelf by each product's own
# cost curve. The rest come from `search`, with 2,400 calls.
CASES = {
    "SAN-1": Case(simopt("SAN-1", 13, MIN, 5, low=0.01, high=10), 18.26, 40.50),
    "SSCONT-1": Case(simopt("SSCONT-1", 2, MIN, 1, low=0, high=2000), 521.86, 1146.06),
    "DYNAMNEWS-1": Case(simopt("DYNAMNEWS-1", 10, MAX, 1, low=0, high=10), 155.54, 30.51),
    "IRONORECONT-1": Case(simopt("IRONORECONT-1", 3, MAX, 3, low=0, high=200), 267955, 13741),
    "warehouse": Case(example("warehouse"), 66.82, 447.3),
    "queue": Case(example("queue"), 37.40, 440.2),
    "hartmann-6": Case(synthetic("Hartmann", 6, normal(0.1)), -3.32237, -0.047),
    "styblinski-8": Case(synthetic("StyblinskiTang", 8, heavy_tailed(10), 3, 2), -313.329, 742),
    "AMBULANCE-1": Case(
        simopt("AMBULANCE-1", 4, MIN, 1, low=0, high=20), 8.438, 14.36, set_aside=True
    ),
    "DUALSOURCING-1": Case(
        simopt("DUALSOURCING-1", 2, MIN, 1, low=0, high=150, integer=True),
        3193.5,
        3637,
        set_aside=True,
    ),
    "levy-20": Case(synthetic("Levy", 20, normal(10)), 0, 393, set_aside=True),
    "griewank-7": Case(synthetic("Griewank", 7, skewed(0.3), 2, 2), 0, 246, set_aside=True),
}


def search(case: Case, calls: int) -> dict[str, float]:
    """The references: the true value of the design that CMA-ES ends at, and the median."""
    designs = case.random_designs(201, seed=0)
    values = [case.true_value(design, replications=4) for design in designs]
    if case.system.mean:
        return {"best": case.best, "median": median(values)}
    with warnings.catch_warnings(action="ignore"):
        import cma
    sign, space = case.study.objective.sign, case.space
    start = space.encode(designs[np.argmin(sign * np.array(values))]).numpy()
    strategy = cma.CMAEvolutionStrategy(start, 0.2, {"popsize": 30, "seed": 1, "verbose": -9})

    def loss(point: np.ndarray, seed: int) -> float:
        """The pull towards the feasible designs keeps the search from drifting off them."""
        x = torch.from_numpy(point)
        feasible = space.project(x)
        pull = np.std(values) * float((x - feasible).square().sum()) / 100
        return sign * case.simulate(space.decode(feasible), seed) + pull

    means = []
    for generation in range(calls // 30):
        points = strategy.ask()
        strategy.tell(points, [loss(point, generation) for point in points])
        means.append(strategy.mean.copy())
    settled = torch.from_numpy(np.mean(means[-len(means) // 4 :], axis=0))
    return {"best": case.true_value(space.decode(space.project(settled))), "median": median(values)}


def main(cases: dict[str, Case], description: str | None) -> None:
    options = parser(description)
    options.add_argument("problems", nargs="+", choices=cases)
    options.add_argument("--calls", type=int, default=3000)
    arguments = options.parse_args()
    found = {name: search(cases[name], arguments.calls) for name in arguments.problems}
    rows = [(name, *row.values()) for name, row in found.items()]
    show(found, arguments.json, lambda _: [table("References", ["", "best", "median"], rows)])


if __name__ == "__main__":
    main(CASES, __doc__)
