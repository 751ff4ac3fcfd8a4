"""Four noisy problems with limits on outcomes, and four with several objectives.

All objectives are minimised. SimOpt's problems are simulated by SimOpt. Their true means come from
the same equations over 16,384 quasi-random draws, since scoring a front takes millions of runs.

Run as a script, it finds each problem's references, and checks its true means against its runs.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Hartmann
from botorch.test_functions.multi_objective import BraninCurrin, VehicleSafety
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from harness import parser, show, table
from numpy.typing import NDArray
from scipy import optimize, special, stats

from sparring.seeds import derive
from sparring.study.history import Row
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study

HISTORY, BUDGET = 15, 20
DRAWS = 2**14

Floats = NDArray[np.float64]
Mean = Callable[[Floats], Sequence[float]]
Run = Callable[[Floats, int], Sequence[float]]


@dataclass(frozen=True)
class Case:
    """Its outcomes are the objectives, and then those that have a limit."""

    box: Sequence[tuple[float, float]]
    objectives: tuple[str, ...]
    limits: dict[str, float]
    """The most that each limited outcome may be."""
    mean: Mean
    run: Run
    set_aside: bool = False

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (*self.objectives, *self.limits)

    @cached_property
    def study(self) -> Study:
        objectives = [{"name": name} for name in self.objectives]
        keys: dict[str, Any] = {
            "budget": BUDGET,
            "inputs": {f"x{i}": {"low": a, "high": b} for i, (a, b) in enumerate(self.box)},
            "internals": {name: {} for name in self.limits},
            "constraints": [f"{name} <= {most}" for name, most in self.limits.items()],
        }
        one = len(objectives) == 1
        return parse_study(
            keys | ({"objective": objectives[0]} if one else {"objectives": objectives})
        )

    def simulate(self, design: Design, seed: int) -> dict[str, float]:
        values = self.run(self._vector(design), seed)
        return dict(zip(self.outcomes, map(float, values), strict=True))

    def truth(self, design: Design) -> dict[str, float]:
        return dict(zip(self.outcomes, map(float, self.mean(self._vector(design))), strict=True))

    def history(self, seed: int) -> list[Row]:
        space, rows = Space(self.study), []
        for index, x in enumerate(
            space.sample((HISTORY,), space.generator(derive(seed, "history")))
        ):
            outcomes = self.simulate(design := space.decode(x), derive(seed, "history", index))
            rows.append(Row(design, outcomes.pop(self.objectives[0]), outcomes))
        return rows

    def _vector(self, design: Design) -> Floats:
        return np.array([design[name] for name in self.study.inputs], dtype=float)


@cache
def uniforms(columns: int) -> Floats:
    return stats.qmc.Sobol(columns, rng=0).random(DRAWS)


def simopt(name: str, x: Floats, seed: int, replications: int) -> tuple[float, Floats]:
    """The mean objective, and the mean excess over each of the problem's own limits."""
    with warnings.catch_warnings(action="ignore"):
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution
        from simopt.directory import problem_directory
    problem = problem_directory[name]()
    solution = Solution(tuple(x.tolist()), problem)
    streams = [MRG32k3a(s_ss_sss_index=[seed, i, 0]) for i in range(problem.model.n_rngs)]
    solution.attach_rngs(streams, copy=False)
    problem.simulate(solution, replications)
    excess = solution.stoch_constraints_mean if problem.n_stochastic_constraints else np.zeros(0)
    return float(solution.objectives[:, 0].mean()), excess


@cache
def demands() -> Floats:
    covariance = [[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]]
    draws = 100 + special.ndtri(uniforms(3)) @ np.linalg.cholesky(covariance).T
    return draws[(draws >= 0).all(1)].T.copy()


def facility_mean(x: Floats) -> list[float]:
    """The cost, and the chance of a stock-out; its edge is softened by 1% of demand's spread."""
    return [x.sum(), special.expit((demands() - x[:, None]).max(0) / 0.25).mean()]


def facility_run(x: Floats, seed: int) -> list[float]:
    cost, excess = simopt("FACSIZE-1", x, seed, 100)
    return [cost, excess[0] + 0.05]


def service_run(x: Floats, seed: int) -> list[float]:
    return [x.sum(), 1 - simopt("FACSIZE-2", x, seed, 30)[0]]


ARCS = "12 13 23 24 26 36 45 47 56 58 69 78 89".split()  # noqa: SIM905


@cache
def durations() -> Floats:
    return -np.log(uniforms(len(ARCS))).T.copy()


def network_mean(x: Floats) -> list[float]:
    """SimOpt names node 6 in its first limit, and measures node 7."""
    reached = dict.fromkeys("123456789", np.zeros(DRAWS))
    for (tail, head), time in zip(ARCS, x[:, None] * durations(), strict=True):
        reached[head] = np.maximum(reached[head], reached[tail] + time)
    return [reached["9"].mean() + (1 / x).sum(), reached["7"].mean(), reached["8"].mean()]


def network_run(x: Floats, seed: int) -> list[float]:
    cost, excess = simopt("SAN-2", x, seed, 20)
    return [cost, *(excess + 5)]


@cache
def contamination_rates() -> tuple[Floats, Floats, Floats]:
    u = uniforms(9).T
    beta = special.betaincinv
    return beta(1, 30, u[0]), beta(1, 5.67, u[1:5]), beta(1, 0.429, u[5:])


def contamination_mean(x: Floats) -> list[float]:
    """The cost, and the share of the stages whose contamination is over its threshold."""
    first, growth, restoring = contamination_rates()
    levels = [first]
    for effort, grown, restored in zip(x[1:], growth, restoring, strict=True):
        level = levels[-1]
        levels.append(grown * (1 - effort) * (1 - level) + (1 - restored * effort) * level)
    return [x.sum(), (np.array(levels) > 0.1).mean()]


def contamination_run(x: Floats, seed: int) -> list[float]:
    cost, excess = simopt("CONTAM-2", x, seed, 20)
    return [cost, excess.mean() + 0.2]


def tandem_mean(rates: Floats) -> list[float]:
    """Five M/M/1 stations in a row, with one arrival an hour: their cost, and the time in them."""
    return [np.array([1.0, 2.5, 0.6, 4.0, 1.5]) @ rates**1.5, (1 / (rates - 1)).sum()]


def tandem_run(rates: Floats, seed: int) -> Floats:
    sd = np.array([0.02, 0.12])
    return np.array(tandem_mean(rates)) * np.random.default_rng(seed).lognormal(-(sd**2) / 2, sd)


def of_botorch(function: Any) -> Mean:
    return lambda x: function.evaluate_true(torch.from_numpy(x).clamp(*function.bounds)[None])[0]


def hartmann_mean(x: Floats, function: Mean = of_botorch(Hartmann())) -> list[float]:  # noqa: B008
    """The free optimum lies at a norm of 0.95, so a limit of 0.85 binds."""
    return [float(function(x)), float(np.linalg.norm(x))]


def noisy(mean: Mean, *sd: float) -> tuple[Mean, Run]:
    return mean, lambda x, seed: np.random.default_rng(seed).normal(np.asarray(mean(x)), sd)


CASES = {
    "FACSIZE-1": Case(
        [(120, 300)] * 3, ("cost",), {"stockouts": 0.05}, facility_mean, facility_run
    ),
    "hartmann-6": Case([(0, 1)] * 6, ("value",), {"norm": 0.85}, *noisy(hartmann_mean, 0.1, 0.05)),
    "tandem": Case([(1.1, 4)] * 5, ("cost",), {"wait": 5}, tandem_mean, tandem_run),
    "SAN-2": Case(
        [(0.2, 2)] * 13, ("cost",), {"to7": 5, "to8": 5}, network_mean, network_run, set_aside=True
    ),
    "FACSIZE-2": Case([(50, 250)] * 3, ("cost", "stockouts"), {}, facility_mean, service_run),
    "branin-currin": Case(
        [(0, 1)] * 2, ("branin", "currin"), {}, *noisy(of_botorch(BraninCurrin()), 3, 0.3)
    ),
    "vehicle": Case(
        [(1, 3)] * 5,
        ("mass", "jolt", "intrusion"),
        {},
        *noisy(of_botorch(VehicleSafety()), 2, 0.25, 0.01),
    ),
    "CONTAM-2": Case(
        [(0, 1)] * 5, ("cost", "spoilt"), {}, contamination_mean, contamination_run, set_aside=True
    ),
}


def hypervolume(losses: Floats, corner: Sequence[float]) -> float:
    boxes = DominatedPartitioning(-torch.tensor(corner).double(), -torch.tensor(losses))
    return float(boxes.compute_hypervolume())


def references(case: Case) -> dict[str, Any]:
    """With limits, the best and the median objective of feasible designs.

    With several objectives, the true front's hypervolume from a `corner` that lies a tenth of the
    front's extent beyond it.
    """
    rng, (low, high) = np.random.default_rng(0), np.array(case.box, dtype=float).T
    designs = rng.uniform(low, high, (2000, len(low)))
    means = np.array([np.asarray(case.mean(x)) for x in designs])
    if case.limits:
        most = np.array([*case.limits.values()])
        met = (means[:, 1:] <= most).all(1)
        slack = {"type": "ineq", "fun": lambda x: (most - case.mean(x)[1:]) / most}
        ends = (
            optimize.minimize(lambda x: case.mean(x)[0], x, bounds=case.box, constraints=slack)
            for x in designs[met][means[met, 0].argsort()[:5]]
        )
        best = min(end.fun for end in ends if end.success)
        return {"best": float(best), "median": float(np.median(means[met, 0]))}
    for radius in np.geomspace(0.3, 0.01, 16):
        kept = is_non_dominated(-torch.tensor(means)).numpy()
        parents = rng.choice(designs[kept], 400)
        moves = rng.normal(0, radius, parents.shape) * (rng.random(parents.shape) < 0.6)
        children = (parents + moves * (high - low)).clip(low, high)
        designs = np.concatenate([designs[kept], children])
        means = np.concatenate([means[kept], [np.asarray(case.mean(x)) for x in children]])
    front = means[is_non_dominated(-torch.tensor(means)).numpy()]
    corner = (front.max(0) + 0.1 * np.ptp(front, axis=0)).tolist()
    return {"corner": corner, "volume": hypervolume(front, corner)}


def discrepancy(case: Case, runs: int = 60) -> float:
    """The widest gap between a true mean and that of the runs, in standard errors."""
    x = np.array(case.box, dtype=float) @ [0.6, 0.4]
    draws = np.array([case.run(x, seed) for seed in range(runs)])
    return float((abs(draws.mean(0) - np.asarray(case.mean(x))) / (stats.sem(draws) + 1e-9)).max())


if __name__ == "__main__":
    found = {name: references(case) | {"gap": discrepancy(case)} for name, case in CASES.items()}
    as_json = parser(__doc__).parse_args().json
    show(found, as_json, lambda _: [table("References", ["problem", "found"], found.items())])
