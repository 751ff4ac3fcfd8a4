"""Where on-trajectory learning ends on a chain with memory, and where looking ahead does.

The chain is s' = a·s + (1 − a)·θ + noise of sd 0.1, with cost (s − 1)² + θ². Its steady state is
best at θ = 0.5 for every a, but a one-round perturbation balances at θ = (1 − a) / (2 − a).
No agents are involved. Each run goes through the whole third stage, with default settings.
"""

from collections.abc import Iterator
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

from harness import in_parallel, parser, show, table
from rich.table import Table

from sparring.study.reader import parse_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

MEMORIES = (0.0, 0.5, 0.8)


def one_run(algorithm: str, a: float, budget: int, seed: int) -> tuple[float, int]:
    """The recommended θ, and the rounds for which the last perturbation was followed."""

    def step(state: dict[str, float] | None, design: dict[str, float], seed: int) -> Any:
        theta = design["theta"]
        s = a * (state["s"] if state else 0) + (1 - a) * theta + Random(seed).gauss(0, 0.1)
        return {"s": s, "cost": (s - 1) ** 2 + theta**2}

    study = parse_study(
        {
            "budget": budget,
            "objective": {"name": "cost"},
            # Uneven bounds, since a run starts in the middle of them.
            "inputs": {"theta": {"low": -1, "high": 4}},
            "simulator": {"step": f"{Path(__file__).name}:step"},
        }
    )
    with open_driver(Job(study, seed=seed, simulator=step)) as driver:
        theta = driver.run(algorithm).design["theta"]
        searched = [entry for entry in driver.journal.entries() if entry.purpose == "search"]
        return theta, searched[-1].cost


def measure(budget: int, seeds: int, processes: int | None) -> dict[str, Any]:
    cases = [(name, a) for name in ("otl", "otl-lookahead") for a in MEMORIES]
    jobs = [(name, a, budget, seed) for name, a in cases for seed in range(seeds)]
    runs = dict(zip(jobs, in_parallel(one_run, jobs, processes), strict=True))
    rows = []
    for name, a in cases:
        thetas, horizons = zip(*(runs[name, a, budget, seed] for seed in range(seeds)), strict=True)
        predicted = (1 - a) / (2 - a) if name == "otl" else 0.5
        rows.append(
            {
                "algorithm": name,
                "a": a,
                "predicted": predicted,
                "theta": fmean(thetas),
                "furthest": max(abs(theta - predicted) for theta in thetas),
                "horizon": fmean(horizons),
            }
        )
    return {"budget": budget, "seeds": seeds, "rows": rows}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    title = "Recommended θ after {budget} rounds, over {seeds} seeds".format(**result)
    columns = ["algorithm", "a", "predicted θ", "mean θ", "furthest from that", "last horizon"]
    yield table(title, columns, ([*row.values()] for row in result["rows"]))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--budget", type=int, default=20_000)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--processes", type=int)
    arguments = options.parse_args()
    show(measure(arguments.budget, arguments.seeds, arguments.processes), arguments.json, tables)
