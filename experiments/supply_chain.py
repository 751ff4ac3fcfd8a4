"""Every method on the supply chain, by rounds queried: section 6 of Wang and Zhang (2026).

The agents follow rules unless --llm-model is given, and rules say nothing about how a language
model acts. The three LLM baselines run only with a model. Every run pays for its own confirmation,
and a raced one for its own pilot too. With --races below --seeds, the seeds share those winners.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
from harness import in_parallel, parser, show, table
from matplotlib.figure import Figure
from rich.table import Table
from scipy.interpolate import RegularGridInterpolator

from sparring.algorithms.registry import ALGORITHMS
from sparring.examples.supply_chain import model
from sparring.pipeline.driver import Driver
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from sparring.verbs.overrides import read_study

SINGLES = ("otl", "otl-guided", "otl-residual", "otl-lookahead", "mtl", "mtl-residual", "bo-ei")
BASELINES = ("llm-solver", "llm-solver-cot", "llm-designer")
RACED = "raced"
TAXES, SUBSIDIES = np.linspace(0, 1, 6), np.linspace(0, 5, 6)
SETTLING = 100
POINTS = 25


def steady_states(study: Study, tax: float, subsidy: float, rounds: int) -> list[dict[str, Any]]:
    seeds = range(SETTLING + rounds)
    with open_driver(Job(study)) as driver:
        design, keys = {"tax": tax, "subsidy": subsidy}, [*map(str, seeds)]
        played = [*driver.system.simulator.advance(None, design, seeds, keys)]
    return [paid.state for paid in played[SETTLING:] if paid.state]


class Truth:
    """The steady-state cost of any design, from long runs on a grid.

    The cost has a sharp valley where the books balance, so it is not interpolated. The agents'
    behaviour is smooth, so the exact formula is applied to the states of the nearest long runs.
    """

    def __init__(self, study: Study, rounds: int, processes: int | None) -> None:
        jobs = [(study, float(t), float(s), rounds) for t, s in product(TAXES, SUBSIDIES)]
        self._states = [*in_parallel(steady_states, jobs, processes)]
        corners = np.eye(len(jobs)).reshape(len(TAXES), len(SUBSIDIES), -1)
        self._weights = RegularGridInterpolator((TAXES, SUBSIDIES), corners)

    def __call__(self, design: Design) -> float:
        [weights] = self._weights([design["tax"], design["subsidy"]])
        return sum(
            float(weight) * fmean(model.cost(design, state) for state in states)
            for weight, states in zip(weights, self._states, strict=True)
            if weight
        )

    def best(self) -> float:
        grid = product(np.linspace(0, 1, 11).tolist(), np.linspace(0, 5, 101).tolist())
        return min(self({"tax": tax, "subsidy": subsidy}) for tax, subsidy in grid)


def buy_pilot(driver: Driver) -> None:
    driver.plan_pilot(run := driver.resume(None))
    driver.spend(run, "Pilot")


def race(study: Study, seed: int) -> str:
    with open_driver(Job(study, seed=seed)) as driver:
        buy_pilot(driver)
        driver.replicas()
        return str(driver.schedule().winner)


def one_run(study: Study, schedule: str, pilot: bool, seed: int) -> list[Design]:
    """The design that was being run at evenly spaced rounds, and then the recommended one."""
    with open_driver(Job(study, seed=seed)) as driver:
        if pilot:
            buy_pilot(driver)
        answer = driver.run(schedule)
        designs = [entry.design for entry in driver.journal.entries() for _ in entry.rounds]
    return [*(designs[at * len(designs) // POINTS] for at in range(POINTS)), answer.design]


def measure(
    study: Study, seeds: int, races: int, long_run: int, processes: int | None
) -> dict[str, Any]:
    truth = Truth(study, long_run, processes)
    winners = [*in_parallel(race, [(study, seed) for seed in range(races)], processes)]
    names = [*SINGLES, *(BASELINES if study.llm_for("planner") else ()), RACED]
    jobs = [
        (study, name if name in ALGORITHMS else winners[seed % races], name == RACED, seed)
        for name, seed in product(names, range(seeds))
    ]
    costs = [[*map(truth, designs)] for designs in in_parallel(one_run, jobs, processes)]
    curves = dict(zip(names, np.reshape(costs, (len(names), seeds, -1)), strict=True))
    single = min(names[:-1], key=lambda name: curves[name][:, -1].mean())
    agents = study.llm_for("agents")
    return {
        "agents": agents.model if agents else "rule-based",
        "budget": study.budget,
        "seeds": seeds,
        "best": truth.best(),
        "winners": winners,
        "methods": {
            name: summary(rows[:, -1]) | {"curve": rows.mean(axis=0).tolist()}
            for name, rows in curves.items()
        },
        "best_single": single,
        "raced_less_best_single": summary(curves[RACED][:, -1] - curves[single][:, -1]),
    }


def summary(values: np.ndarray) -> dict[str, Any]:
    return {"mean": fmean(values), "error": stdev(values) / len(values) ** 0.5}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    cell = "{mean:.2f} ± {error:.2f}".format_map
    rows = [
        (name, cell(row), row["mean"] - result["best"]) for name, row in result["methods"].items()
    ]
    rows.append((f"raced less {result['best_single']}", cell(result["raced_less_best_single"]), ""))
    title = "{agents} agents, {budget} rounds, {seeds} seeds".format_map(result)
    yield table(title, ["method", "true net cost ± standard error", "above the best"], rows)
    yield table("Races", ["pilot's seed", "winning schedule"], enumerate(result["winners"]))


def plot(result: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes, spent = figure.subplots(), np.linspace(0, result["budget"], POINTS + 1)
    for name, row in result["methods"].items():
        style = {"color": "black", "linewidth": 2.2} if name == RACED else {"linewidth": 1.3}
        axes.plot(spent, np.array(row["curve"]) - result["best"], label=name, **style)
    axes.set(
        title="The supply chain with {agents} agents: mean of {seeds} seeds".format_map(result),
        xlabel="rounds queried (the last ones confirm the recommended design)",
        ylabel="true net cost of the design in use, above the best",
        yscale="log",
    )
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--budget", type=int, default=2000)
    options.add_argument("--seeds", type=int, default=20)
    options.add_argument("--races", type=int, default=5, help="how many pilots to race on")
    options.add_argument("--long-run", type=int, default=400, help="rounds behind a true cost")
    options.add_argument("--processes", type=int)
    options.add_argument("--llm-model")
    options.add_argument("--llm-url")
    options.add_argument("--plot", type=Path, help="write the curves to this image")
    given = options.parse_args()
    file = Path(model.__file__).with_name("study.toml")
    supply_chain = read_study(file, given.budget, given.llm_model, given.llm_url)
    measured = measure(supply_chain, given.seeds, given.races, given.long_run, given.processes)
    if given.plot:
        plot(measured, given.plot)
    show(measured, given.json, tables)
