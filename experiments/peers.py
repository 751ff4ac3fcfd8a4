"""Sparring against Ax, PyBADS and Optuna, on the problems of `testbed.py` and `shapes.py`.

Everyone gets the same 40 random rows of history (or none, with `--rows 0`), a budget of 60 and the
same seeds, and is scored by the true value of the design that its own model recommends. The peers'
runs are kept in `peer_runs/`, and ours are cached, so a pass can resume. One of our methods is
`sparring` (all three stages), `default` (the default schedule with no race), or any schedule.
"""

import argparse
import json
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean, geometric_mean, stdev
from typing import Any
from urllib.parse import quote

from graphs import NETWORKS
from harness import cache_folder, in_parallel, keep, parser, show, table
from rich.table import Table
from rivals import FAIR, PEERS
from shapes import SHAPES
from testbed import BUDGET, CASES, HISTORY, Case

from sparring.algorithms.registry import ALGORITHMS
from sparring.schedules.schedule import default_schedule

PROBLEMS = {name: replace(case, set_aside=False) for name, case in CASES.items()} | SHAPES
"""All of the testbed has served to tune the forecast and the tolerance."""
ALL = PROBLEMS | {name: network.case for name, network in NETWORKS.items()}
"""With the graphs as black boxes, for `skeletons.py`."""
PEER_RUNS = Path(__file__).with_name("peer_runs")
LEAST_REGRET = 0.002
"""Ratios take a smaller mean regret for this one, as the references are no more exact."""

Run = dict[str, Any]
Regrets = dict[str, dict[str, dict[str, float]]]
"""By problem and method, the `mean` and its standard `error`."""


def case_of(problem: str, rows: int) -> Case:
    return replace(ALL[problem], rows=rows)


def key(problem: str, rows: int, seed: int) -> str:
    return f"{problem}_{rows}_{seed}"


def cached(problem: str, rows: int, method: str, seed: int) -> Path:
    folder = PEER_RUNS if method in PEERS else cache_folder()
    return folder / quote(method) / f"{key(problem, rows, seed)}.json"


def one_run(problem: str, rows: int, method: str, seed: int) -> None:
    case, started = case_of(problem, rows), time.process_time()
    if method in PEERS:
        run = {"design": PEERS[method](case, seed)}
    else:
        with case.driver(seed) as driver:
            named = {"sparring": None, "default": default_schedule(driver.problem(), BUDGET)}
            schedule = named.get(method, method)
            answer = driver.run(schedule and str(schedule))
        run = {"design": answer.design, "interval": answer.interval, "schedule": answer.schedule}
    run["seconds"] = time.process_time() - started
    run["value"] = case.true_value(run["design"])
    keep(cached(problem, rows, method, seed), run)


def collect(
    problems: Sequence[str], methods: Sequence[str], seeds: int, processes: int, rows: int = HISTORY
) -> dict[str, dict[str, list[Run]]]:
    """The runs by problem and method. Those that the cache lacks are made, seed by seed."""
    jobs = [(p, rows, m, s) for s, p, m in product(range(seeds), problems, methods)]
    if missing := [job for job in jobs if not cached(*job).exists()]:
        [*in_parallel(one_run, missing, processes)]
    runs: dict[str, dict[str, list[Run]]] = {p: {m: [] for m in methods} for p in problems}
    for job in jobs:
        runs[job[0]][job[2]].append(json.loads(cached(*job).read_text()))
    return runs


def regrets_of(problem: str, runs: dict[str, list[Run]]) -> dict[str, dict[str, float]]:
    """Where someone has beaten the reference optimum, their value takes its place."""
    case = PROBLEMS[problem]
    values = [run["value"] for own in runs.values() for run in own]
    case = replace(case, best=min(case.best, *values, key=case.regret))
    regrets = {method: [case.regret(run["value"]) for run in own] for method, own in runs.items()}
    return {
        method: {"mean": fmean(own), "error": stdev(own) / math.sqrt(len(own))}
        for method, own in regrets.items()
    }


def overall(regrets: Regrets, method: str) -> float:
    return geometric_mean(max(row[method]["mean"], LEAST_REGRET) for row in regrets.values())


def worse(regrets: Regrets, method: str, rival: str) -> list[str]:
    """The problems on which a method trails its rival by more than two standard errors."""
    return [
        problem
        for problem, row in regrets.items()
        if row[method]["mean"] - row[rival]["mean"]
        > 2 * math.hypot(row[method]["error"], row[rival]["error"])
    ]


def measure(
    problems: Sequence[str], methods: Sequence[str], rows: int, seeds: int, processes: int
) -> dict[str, Any]:
    peers, ours = [m for m in methods if m in PEERS], [m for m in methods if m not in PEERS]
    runs = collect(problems, methods, seeds, processes, rows)
    regrets = {problem: regrets_of(problem, runs[problem]) for problem in problems}
    groups = {
        "tuning": {p: row for p, row in regrets.items() if not PROBLEMS[p].set_aside},
        "set aside": {p: row for p, row in regrets.items() if PROBLEMS[p].set_aside},
        "all": regrets,
    }
    rival = min(peers, key=lambda peer: overall(regrets, peer))
    ratios = {
        name: {m: overall(group, m) / overall(group, rival) for m in methods}
        for name, group in groups.items()
        if group
    }
    result = {"seeds": seeds, "regrets": regrets, "best_peer": rival, "ratios": ratios}
    result["worse"] = {
        method: [f"{p} ({peer})" for peer in peers for p in worse(regrets, method, peer)]
        for method in ours
    }
    result["seconds"] = {
        method: fmean(run["seconds"] for problem in problems for run in runs[problem][method])
        for method in methods
    }
    result["coverage"] = {
        method: fmean(
            run["interval"][0] <= run["value"] <= run["interval"][1]
            for problem in problems
            for run in runs[problem][method]
        )
        for method in ours
    }
    if "sparring" in ours and (singles := [method for method in ours if method in ALGORITHMS]):
        single = min(singles, key=lambda method: overall(regrets, method))
        ratio = overall(regrets, "sparring") / overall(regrets, single)
        result["raced"] = {"best_single": single, "ratio": ratio}
    return result


def tables(result: dict[str, Any]) -> Iterator[Table]:
    rival, methods = result["best_peer"], [*result["ratios"]["all"]]
    rows: list[list[object]] = [
        [
            problem + " (set aside)" * PROBLEMS[problem].set_aside,
            *("{mean:.3f} ± {error:.3f}".format(**cell) for cell in row.values()),
        ]
        for problem, row in result["regrets"].items()
    ]
    for group, ratios in result["ratios"].items():
        rows.append([f"÷ {rival}, {group}", *(f"{ratio:.2f}" for ratio in ratios.values())])
    rows.append(["CPU seconds", *(f"{each:.0f}" for each in result["seconds"].values())])
    title = f"Regret over {result['seeds']} seeds, mean ± standard error"
    yield table(title, ["problem", *methods], rows)
    verdicts = [
        (method, ", ".join(result["worse"][method]) or "nowhere", f"{covered:.0%}")
        for method, covered in result["coverage"].items()
    ]
    columns = ["method", "behind a peer by two errors", "95% intervals cover"]
    yield table("Losses and intervals", columns, verdicts)
    if raced := result.get("raced"):
        yield table("The race", ["best single algorithm", "raced ÷ it"], [[*raced.values()]])


def add_options(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    options.add_argument("--rows", type=int, default=HISTORY, choices=(0, HISTORY))
    options.add_argument("--seeds", type=int, default=10, metavar="N")
    options.add_argument("--processes", type=int, default=2)
    return options


if __name__ == "__main__":
    options = add_options(parser(__doc__))
    options.add_argument("--peers", nargs="+", choices=PEERS, default=FAIR)
    options.add_argument("--methods", nargs="*", default=["sparring"], help="beside the peers")
    flags = options.parse_args()
    if flags.seeds < 2:
        options.error("a standard error needs two seeds or more")
    methods = [*flags.peers, *flags.methods]
    result = measure(flags.problems, methods, flags.rows, flags.seeds, flags.processes)
    show(result, flags.json, tables)
