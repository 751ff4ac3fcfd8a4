"""Single algorithms against hybrid schedules: Table 1 and Figure 3 of Zhang et al. (2025).

The paper does not specify its warehouse or its queue, so these are our own, and only its claim can
be tested: that the best schedule ends 6.0% below the best single algorithm. As there, a run has
100 evaluations and no history. A design's cost is its mean over fresh seeds.
"""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
from harness import in_parallel, parser, show, table
from matplotlib.figure import Figure
from rich.table import Table

from sparring.cli.scaffold import EXAMPLES
from sparring.journal.entries import trajectory
from sparring.study.reader import load_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

SYSTEMS = ("warehouse", "queue")
SINGLES = ("bo-ei", "bo-ucb", "bo-pi", "ga", "pso")
HYBRIDS = ("bo-ei:50,ga:50", "bo-ucb:25,pso:25,bo-pi:50", "ga:20,bo-ei:40,bo-pi:40")
PUBLISHED = dict(
    zip(SINGLES + HYBRIDS, (28.27, 28.50, 28.20, 28.68, 43.97, 26.52, 27.44, 27.58), strict=True)
)
FRESH_SEEDS = range(200)


def one_run(system: str, schedule: str, seed: int) -> tuple[float, list[float | None]]:
    """The true cost of the recommended design, and the best cost seen after each evaluation."""
    study = load_study(EXAMPLES / system / "study.toml").model_copy(update={"history": None})
    with open_driver(Job(study, seed=seed)) as driver:
        design = driver.run(schedule).design
        rounds = driver.system.simulator.advance(None, design, FRESH_SEEDS, [""] * len(FRESH_SEEDS))
        cost = fmean(paid.state["cost"] for paid in rounds if paid.state)
        return cost, [point.best for point in trajectory(driver.journal.entries(), study)]


def measure(seeds: int) -> dict[str, Any]:
    jobs = [
        (system, name, seed) for system in SYSTEMS for name in PUBLISHED for seed in range(seeds)
    ]
    runs = dict(zip(jobs, in_parallel(one_run, jobs), strict=True))
    result: dict[str, Any] = {}
    for system in SYSTEMS:
        rows = {}
        for name in PUBLISHED:
            costs, curves = zip(*(runs[system, name, seed] for seed in range(seeds)), strict=True)
            rows[name] = {
                "mean": fmean(costs),
                "sd": stdev(costs),
                "curve": np.mean(curves, 0).tolist(),
            }
        single, hybrid = (min(rows[name]["mean"] for name in names) for names in (SINGLES, HYBRIDS))
        result[system] = {"schedules": rows, "hybrid_gain": 1 - hybrid / single}
    return result


def tables(result: dict[str, Any]) -> Iterator[Table]:
    def cell(system: str, name: str) -> str:
        return "{mean:.2f} ± {sd:.2f}".format(**result[system]["schedules"][name])

    rows = [
        (name, *(cell(system, name) for system in SYSTEMS), PUBLISHED[name]) for name in PUBLISHED
    ]
    gains = (f"{result[system]['hybrid_gain']:+.1%}" for system in SYSTEMS)
    rows.append(("best hybrid's gain on best single", *gains, "+6.0%"))
    yield table("Cost, mean ± sd", ["schedule", *SYSTEMS, "the paper's warehouse"], rows)


def plot(result: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, system in zip(figure.subplots(1, 2), SYSTEMS, strict=True):
        for name, row in result[system]["schedules"].items():
            spent = range(1, len(row["curve"]) + 1)
            axes.plot(spent, row["curve"], "-" if name in HYBRIDS else ":", label=name)
        axes.set(title=system, xlabel="evaluations", ylabel="best cost so far", yscale="log")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--plot", type=Path, help="write the curves to this image")
    arguments = options.parse_args()
    measured = measure(arguments.seeds)
    if arguments.plot:
        plot(measured, arguments.plot)
    show(measured, arguments.json, tables)
