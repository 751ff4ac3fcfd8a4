"""What a skeleton is worth to the search, and what a wrong one costs.

Each problem is run with its skeleton and reported internals, with the internals hidden, with a
wrong skeleton, and with none. The history and the budget are those of `peers.py`.
"""

import json
import math
import random
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

import numpy as np
from graphs import NETWORKS
from harness import cache_folder, in_parallel, keep, parser, show, table
from peers import ALL, collect
from rich.table import Table
from rivals import FAIR, PEERS
from scipy.stats import poisson
from testbed import BUDGET, CASES, HISTORY

from sparring.cli.scaffold import EXAMPLES
from sparring.examples.queue import model as queue
from sparring.examples.warehouse import model as warehouse
from sparring.seeds import derive
from sparring.study.history import Row, write_history
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from sparring.study.spec import Design
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

VARIANTS = ("reported", "hidden", "wrong", "none")
WAREHOUSE_OPTIMUM = 67.353


@dataclass(frozen=True)
class Graph:
    """A problem whose objective is `cost`."""

    study: dict[str, Any]
    simulate: Callable[[Any, int], dict[str, float]]
    regret: Callable[[Design], float]


def example(name: str) -> dict[str, Any]:
    study = tomllib.loads((EXAMPLES / name / "study.toml").read_text())
    return {key: study[key] for key in ("objective", "inputs", "internals", "constraints")}


@cache
def newsvendor(product: str, level: int) -> float:
    """A product's exact expected cost: its stock is the level less the demand of L + 1 days."""
    mean, lead_time, holding, penalty = warehouse.PRODUCTS[product]
    demand = np.arange(200)
    cost = holding * np.maximum(level - demand, 0) + penalty * np.maximum(demand - level, 0)
    rates = [mean * np.roll(warehouse.WEEK, day)[: lead_time + 1].sum() for day in range(7)]
    return fmean(poisson.pmf(demand, rate) @ cost for rate in rates)


def warehouse_regret(design: Design) -> float:
    costs = (newsvendor(product, design[f"stock_{product}"]) for product in warehouse.PRODUCTS)
    return sum(costs) - WAREHOUSE_OPTIMUM


def cascade(design: dict[str, float], seed: int | None) -> dict[str, float]:
    """Two yields multiply, and a third stage must hit a target. Nothing in it is a sum of parts.

    Without a seed it is free of noise, and then its lowest cost is 0.
    """
    a, b, c, d, e, f, g, h = design.values()
    noise = np.zeros(4) if seed is None else np.random.default_rng(seed).normal(0, 0.01, 4)
    first = math.exp(-8 * (a - b * b) ** 2 - 3 * (b - 0.7) ** 2) + noise[0]
    second = math.exp(-6 * (c + d - 0.9) ** 2 - 4 * (c - 0.25) ** 2) + noise[1]
    blend = first * second * math.exp(-5 * (e - 0.4 * first - 0.2) ** 2) + noise[2]
    heat = math.sin(3 * f * g) + h * first + noise[3]
    cost = 1 - blend * math.exp(-2 * (heat - 1.2) ** 2)
    return {"cost": cost, "first": first, "second": second, "blend": blend, "heat": heat}


CASCADE = {
    "objective": {"name": "cost", "goal": "minimize"},
    "inputs": {name: {"low": 0, "high": 1} for name in "abcdefgh"},
    "internals": {
        "first": {"depends_on": ["a", "b"]},
        "second": {"depends_on": ["c", "d"]},
        "blend": {"depends_on": ["first", "second", "e"]},
        "heat": {"depends_on": ["first", "f", "g", "h"]},
    },
}
GRAPHS = {
    "warehouse": Graph(example("warehouse"), warehouse.simulate, warehouse_regret),
    "queue": Graph(
        example("queue"),
        queue.simulate,
        lambda design: CASES["queue"].true_value(design) - CASES["queue"].best,
    ),
    "cascade": Graph(CASCADE, cascade, lambda design: cascade(design, None)["cost"]),
    **{name: Graph(each.study, each.simulate, each.regret) for name, each in NETWORKS.items()},
}


def varied(study: dict[str, Any], variant: str) -> dict[str, Any]:
    """A wrong skeleton gives each internal two inputs, where it can, that do not cause it."""
    if variant == "none":
        return study | {"objective": {"name": "cost", "goal": "minimize"}, "internals": {}}
    if variant != "wrong":
        return study
    rng, internals = random.Random(0), {}
    for name, entry in study["internals"].items():
        others = [cause for cause in study["inputs"] if cause not in entry["depends_on"]]
        internals[name] = {"depends_on": rng.sample(others or [*study["inputs"]], 2)}
    return study | {"internals": internals}


def one_run(name: str, variant: str, schedule: str | None, seed: int) -> float:
    """Its regret, from the cache if it is there."""
    path = cache_folder() / f"skeleton_{name}_{variant}_{quote(schedule or '')}_{seed}.json"
    if not path.exists():
        keep(path, GRAPHS[name].regret(recommended(name, variant, schedule, seed)))
    return json.loads(path.read_text())


def recommended(name: str, variant: str, schedule: str | None, seed: int) -> Design:
    graph = GRAPHS[name]
    shown = graph.study["internals"] if variant in ("reported", "wrong") else ()

    def simulate(design: Design, seed: int) -> dict[str, float]:
        outputs = graph.simulate(design, seed)
        return {key: outputs[key] for key in ("cost", *shown)}

    with TemporaryDirectory() as folder:
        study = parse_study(varied(graph.study, variant) | {"budget": BUDGET})
        study = study.model_copy(update={"history": Path(folder, "history.csv")})
        space, rows = Space(study), []
        for index, x in enumerate(
            space.sample((HISTORY,), space.generator(derive(seed, "history")))
        ):
            outputs = simulate(space.decode(x), derive(seed, "history", index))
            rows.append(Row(space.decode(x), outputs.pop("cost"), outputs))
        write_history(rows, study, study.history)
        with open_driver(Job(study, seed=seed, simulator=simulate)) as driver:
            return driver.run(schedule).design


def summary(regrets: Sequence[float]) -> dict[str, float]:
    return {"mean": fmean(regrets), "error": stdev(regrets) / math.sqrt(len(regrets))}


def measure(
    name: str,
    variants: Sequence[str],
    rivals: Sequence[str],
    schedule: str | None,
    seeds: int,
    processes: int,
) -> dict[str, Any]:
    jobs = [(name, variant, schedule, seed) for variant in variants for seed in range(seeds)]
    regrets = in_parallel(one_run, jobs, processes)
    ours = {variant: summary([next(regrets) for _ in range(seeds)]) for variant in variants}
    regrets.close()
    runs = collect([name], rivals, seeds, processes)[name] if name in ALL else {}
    peers = {
        peer: summary([GRAPHS[name].regret(run["design"]) for run in own])
        for peer, own in runs.items()
    }
    if peers:
        best = min(peer["mean"] for peer in peers.values())
        ours = {variant: row | {"ratio": row["mean"] / best} for variant, row in ours.items()}
    return ours | peers


def tables(result: dict[str, Any]) -> Iterator[Table]:
    for name, methods in result.items():
        rows = [(m, row["mean"], row["error"], row.get("ratio", "")) for m, row in methods.items()]
        yield table(name, ["", "regret", "standard error", "÷ the best peer's"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=GRAPHS, default=["warehouse"])
    options.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    options.add_argument("--peers", nargs="*", choices=PEERS, default=FAIR)
    options.add_argument("--schedule", help="run just this, in place of the whole pipeline")
    options.add_argument("--seeds", type=int, default=8, choices=range(2, 1001), metavar="N")
    options.add_argument("--processes", type=int, default=2)
    flags = options.parse_args()
    result = {
        name: measure(
            name, flags.variants, flags.peers, flags.schedule, flags.seeds, flags.processes
        )
        for name in flags.problems
    }
    show(result, flags.json, tables)
