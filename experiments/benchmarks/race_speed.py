"""How fast a race is, beside stock BoTorch on the same machine."""

import time
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.models.observations import Observations
from sparring.schedules.family import Family
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

BUDGET = 100
NOISE = 0.1
HARTMANN = Hartmann(dim=6)


class NoisyHartmann:
    """Stands in a race for an ensemble, and for each of its replicas."""

    def mix(self, weights: Tensor, seeds: Sequence[int]) -> "NoisyHartmann":
        return self

    def truth(self, designs: Tensor) -> Tensor:
        return HARTMANN.evaluate_true(designs.double())

    def outcomes(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        return self.truth(designs), designs[..., :0].double()

    def advance(self, state: None, design: Tensor, rounds: int, rng: torch.Generator) -> Any:
        losses = self.truth(design) + NOISE * torch.randn(len(design), generator=rng)
        return design[:, :0], losses[:, None], design[:, :0].double()


def stock_run(seed: int) -> Result:
    """BoTorch's textbook loop. It recommends the evaluated design with the best posterior mean."""
    torch.manual_seed(seed)
    started = time.process_time()
    x = torch.quasirandom.SobolEngine(6, scramble=True, seed=seed).draw(10).double()
    y = -HARTMANN.evaluate_true(x) + NOISE * torch.randn(10)
    while True:
        model = SingleTaskGP(x, y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(x) == BUDGET:
            break
        acquisition = LogExpectedImprovement(model, best_f=y.max())
        new, _ = optimize_acqf(acquisition, HARTMANN.bounds, q=1, num_restarts=10, raw_samples=512)
        x = torch.cat([x, new])
        y = torch.cat([y, -HARTMANN.evaluate_true(new) + NOISE * torch.randn(1)])
    best = x[model.posterior(x).mean.argmax()]
    regret = float(HARTMANN.evaluate_true(best)) - HARTMANN.optimal_value
    return {"each": time.process_time() - started, "regret": regret}


def raced_runs(runs: int) -> Result:
    """The product's own race, scoring included."""
    inputs = {f"x{index}": {"low": 0, "high": 1} for index in range(6)}
    study = parse_study({"budget": BUDGET, "inputs": inputs})
    start = Archive.after(Observations.of([], study, Space(study)), runs=1)
    family = Family.draw(np.ones(1), np.ones(1), runs, seed=0)
    started = time.process_time()
    problem = Problem(Space(study, dtype=torch.float32))
    race = Race(problem, start, NoisyHartmann(), family, np.arange(runs), seed=0)
    trace = race.trace(Schedule.of([("bo-ei", 1)], BUDGET))
    regret = float(trace.final.median()) - HARTMANN.optimal_value
    return {"each": (time.process_time() - started) / runs, "regret": regret}


SERIES = [
    grid("race-speed/stock", stock_run, timed=True, seed=[0]),
    grid("race-speed/raced", raced_runs, timed=True, runs=[256]),
]


def speed() -> str:
    stock, raced = (fmean(run["each"] for run in series.results()) for series in SERIES)
    regrets = (f"{fmean(run['regret'] for run in series.results()):.2f}" for series in SERIES)
    rows = [
        ["CPU seconds a run", f"{stock:.0f}", f"{raced:.3f}, or {stock / raced:,.0f} times less"],
        ["median distance above the minimum", *regrets],
    ]
    return table(["", "stock BoTorch, 1 run", "raced `bo-ei`, 256 runs"], rows)


BLOCKS = {"race-speed": speed}
