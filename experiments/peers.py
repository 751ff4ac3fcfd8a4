"""Sparring against Optuna, Nevergrad and random search, on the twelve problems of `testbed.py`.

Everyone gets the same 40 random rows of history, a budget of 60 and the same seeds, and is scored
by the true value of the design that it recommends. Each run is cached, so a pass can resume.
A method is a peer, `sparring` (all three stages), `default` (the default schedule with no race),
or any schedule.
"""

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

from harness import CACHE, cache_folder, in_parallel, keep, parser, show, table
from rich.table import Table
from rivals import PEERS
from testbed import BUDGET, CASES

from sparring.algorithms.registry import ALGORITHMS
from sparring.schedules.schedule import default_schedule

LEAST_REGRET = 0.002
"""Ratios take a smaller mean regret for this one, as the references are no more exact."""

Run = dict[str, Any]
Regrets = dict[str, dict[str, dict[str, float]]]
"""By problem and method, the `mean` and its standard `error`."""


def cached(problem: str, method: str, seed: int) -> Path:
    folder = CACHE / "peers" if method in PEERS else cache_folder()
    return folder / f"{problem}_{quote(method)}_{seed}.json"


def one_run(problem: str, method: str, seed: int, path: Path) -> None:
    case, started = CASES[problem], time.process_time()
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
    keep(path, run)


def collect(
    problems: Sequence[str], methods: Sequence[str], seeds: int, processes: int
) -> dict[str, dict[str, list[Run]]]:
    """The runs by problem and method. Those that the cache lacks are made, seed by seed."""
    jobs = [(p, m, s, cached(p, m, s)) for s, p, m in product(range(seeds), problems, methods)]
    if missing := [job for job in jobs if not job[-1].exists()]:
        [*in_parallel(one_run, missing, processes)]
    runs: dict[str, dict[str, list[Run]]] = {p: {m: [] for m in methods} for p in problems}
    for problem, method, _, path in jobs:
        runs[problem][method].append(json.loads(path.read_text()))
    return runs


def regrets_of(problem: str, runs: dict[str, list[Run]]) -> dict[str, dict[str, float]]:
    """Where someone has beaten the reference optimum, their value takes its place."""
    case = CASES[problem]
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
    problems: Sequence[str], ours: Sequence[str], seeds: int, processes: int
) -> dict[str, Any]:
    runs = collect(problems, [*PEERS, *ours], seeds, processes)
    regrets = {problem: regrets_of(problem, runs[problem]) for problem in problems}
    groups = {
        "tuning": {p: row for p, row in regrets.items() if not CASES[p].set_aside},
        "set aside": {p: row for p, row in regrets.items() if CASES[p].set_aside},
        "all": regrets,
    }
    rival = min(PEERS, key=lambda peer: overall(regrets, peer))
    ratios = {
        name: {m: overall(group, m) / overall(group, rival) for m in [*PEERS, *ours]}
        for name, group in groups.items()
        if group
    }
    result = {"seeds": seeds, "regrets": regrets, "best_peer": rival, "ratios": ratios}
    result["worse"] = {method: worse(regrets, method, rival) for method in ours}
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
            problem + " (set aside)" * CASES[problem].set_aside,
            *("{mean:.3f} ± {error:.3f}".format(**cell) for cell in row.values()),
        ]
        for problem, row in result["regrets"].items()
    ]
    for group, ratios in result["ratios"].items():
        rows.append([f"÷ {rival}, {group}", *(f"{ratio:.2f}" for ratio in ratios.values())])
    title = f"Regret over {result['seeds']} seeds, mean ± standard error"
    yield table(title, ["problem", *methods], rows)
    verdicts = [
        (method, ", ".join(result["worse"][method]) or "nowhere", f"{covered:.0%}")
        for method, covered in result["coverage"].items()
    ]
    columns = ["method", f"worse than {rival} by two errors", "95% intervals cover"]
    yield table("Losses and intervals", columns, verdicts)
    if raced := result.get("raced"):
        yield table("The race", ["best single algorithm", "raced ÷ it"], [[*raced.values()]])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=CASES, default=[*CASES])
    options.add_argument("--methods", nargs="*", default=["sparring"], help="beside the peers")
    options.add_argument("--seeds", type=int, default=8, choices=range(2, 1001), metavar="N")
    options.add_argument("--processes", type=int, default=2)
    flags = options.parse_args()
    show(measure(flags.problems, flags.methods, flags.seeds, flags.processes), flags.json, tables)
