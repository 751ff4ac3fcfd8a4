"""How fast a race is, beside stock BoTorch on the same machine. Run nothing else meanwhile."""

import resource
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from harness import alone, parser, peak_gb, show, silence, table
from rich.table import Table
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.schedules.family import Family
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from sparring.study.space.observations import Observations

BUDGET = 100
NOISE = 0.1
HARTMANN = Hartmann(dim=6)
SPARRING = str(Path(sys.executable).with_name("sparring"))


class NoisyHartmann:
    """Stands in a race for an ensemble, and for each of its replicas."""

    def mix(self, weights: Tensor, seeds: Sequence[int]) -> "NoisyHartmann":
        return self

    def truth(self, designs: Tensor) -> Tensor:
        return HARTMANN.evaluate_true(designs.double())

    def advance(self, state: None, design: Tensor, rounds: int, rng: torch.Generator) -> Any:
        losses = self.truth(design) + NOISE * torch.randn(len(design), generator=rng)
        return design[:, :0], losses[:, None], design[:, :0].double()


def stock_run(seed: int) -> dict[str, float]:
    """BoTorch's textbook loop. It recommends the evaluated design with the best posterior mean."""
    torch.manual_seed(seed)
    started = time.perf_counter()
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
    return {"seconds": time.perf_counter() - started, "regret": regret}


def raced_runs(runs: int) -> dict[str, float]:
    """The product's own race, scoring included."""
    inputs = {f"x{index}": {"low": 0, "high": 1} for index in range(6)}
    study = parse_study({"budget": BUDGET, "inputs": inputs})
    start = Archive.of(Observations.of([], study, Space(study)), runs=1)
    family = Family.draw(np.ones(1), np.ones(1), runs, seed=0)
    started = time.perf_counter()
    problem = Problem(Space(study, dtype=torch.float32))
    race = Race(problem, start, NoisyHartmann(), family, np.arange(runs), seed=0)
    trace = race.trace(Schedule.of([("bo-ei", 1)], BUDGET))
    return {
        "runs": runs,
        "seconds": time.perf_counter() - started,
        "regret": float(trace.final.median()) - HARTMANN.optimal_value,
        "peak_gb": peak_gb(),
    }


def first_two_stages() -> dict[str, float]:
    with TemporaryDirectory() as folder:
        _command("init", "warehouse", folder)
        seconds = sum(_command(stage, f"{folder}/study.toml") for stage in ("replicas", "schedule"))
    return {"seconds": seconds, "peak_gb": peak_gb(resource.RUSAGE_CHILDREN)}


def _command(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([SPARRING, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


def measure(stock_runs: int, runs: int) -> dict[str, Any]:
    few, many, stages = (
        alone(raced_runs, runs),
        alone(raced_runs, 10 * runs),
        alone(first_two_stages),
    )
    stock = [stock_run(seed) for seed in range(stock_runs)]
    seconds = fmean(run["seconds"] for run in stock)
    return {
        "stock": {"seconds": seconds, "regret": median(run["regret"] for run in stock)},
        "raced": few,
        "ten_times": many,
        "speed_up": seconds / (few["seconds"] / runs),
        "scaling": many["seconds"] / few["seconds"],
        "stages": stages | {"stock_runs": stages["seconds"] / seconds},
        "help_seconds": median(_command("--help") for _ in range(5)),
    }


def tables(result: dict[str, Any]) -> Iterator[Table]:
    stock, few, many, stages = (result[key] for key in ("stock", "raced", "ten_times", "stages"))
    rows = [
        ("stock BoTorch, seconds a run", stock["seconds"], ""),
        ("raced bo-ei, seconds a run", few["seconds"] / few["runs"], ""),
        ("speed-up", result["speed_up"], "at least 500"),
        ("median regret, stock", stock["regret"], ""),
        ("median regret, raced", few["regret"], "no worse"),
        ("stages one and two on warehouse, seconds", stages["seconds"], ""),
        ("the same, in stock runs", stages["stock_runs"], "under 4"),
        ("the same, peak GB", stages["peak_gb"], "under 2"),
        ("ten times the runs, times the time", result["scaling"], "at most 12"),
        ("the same, peak GB", f"{few['peak_gb']:.2f} to {many['peak_gb']:.2f}", "bounded"),
        ("sparring --help, seconds", result["help_seconds"], "under 0.5"),
    ]
    yield table("Noisy Hartmann-6, 100 evaluations", ["what", "measured", "target"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--stock-runs", type=int, default=5)
    options.add_argument("--runs", type=int, default=256, help="raced runs")
    arguments = options.parse_args()
    silence()
    show(measure(arguments.stock_runs, arguments.runs), arguments.json, tables)
