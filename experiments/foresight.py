"""Does a race on replicas rank ten schedules as the real system does?

The race is the pipeline's own: replicas fitted to 40 rows of history, and their scores. Reality is
a batch of runs of each schedule on the simulator, from the same history, with a race's effort for
each proposal. The ceiling is the correlation between two halves of those runs.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any
from urllib.parse import quote

import numpy as np
import torch
from harness import CACHE, in_parallel, parser, show, table
from rich.table import Table
from scipy.stats import spearmanr
from testbed import BUDGET, CASES, Case

import sparring
from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import ALGORITHMS
from sparring.algorithms.selection.recommendation import recommend
from sparring.pipeline.problems import raced_problem
from sparring.pipeline.stages.racing import REPLICAS, draw_family
from sparring.schedules.loop import Loop
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

SCHEDULES = (
    "random",
    "bo-ei",
    "bo-ucb",
    "bo-trust",
    "bo-graph",
    "ga",
    "pso",
    "bo-ei,ga",
    "ga,bo-trust",
    "pso,bo-ei",
)
REPLICATIONS = 20
"""Fresh seeds behind a true value. Every design meets the same ones."""
SPLITS = 200


def real_regrets(
    case: Case, problem: Problem, start: Archive, schedule: Schedule, runs: int, seed: int
) -> list[float]:
    """The true regret of each run's recommendation. Schedules meet the same random numbers."""
    archive = start.repeated(runs, problem.space.dtype)
    loop, sign = Loop(problem, archive, derive(seed, "reality")), case.study.objective.sign
    for name, until in schedule.ends(0):
        loop.begin(ALGORITHMS[name])
        while queries := loop.ask(until):
            results = []
            for position, query in enumerate(queries, start=archive.spent):
                values = [
                    case.simulate(case.space.decode(x), derive(seed, "reality", position, run))
                    for run, x in enumerate(query.design.double())
                ]
                losses = sign * torch.tensor(values, dtype=torch.float64)[:, None]
                results.append(QueryResult.of(query, losses, losses[:, :0], losses[:, :0]))
            loop.tell(results)
    loop.finish()
    designs = map(case.space.decode, recommend(problem, archive).double())
    return [case.regret(case.true_value(design, REPLICATIONS)) for design in designs]


def cached(name: str, schedule: str, runs: int, seed: int) -> Path:
    """Reality is kept for as long as the algorithms stay the same, whatever the replicas do."""
    root = Path(sparring.__file__).parent
    files = sorted([*root.glob("algorithms/*.py"), *root.glob("gp/*.py")])
    digest = hashlib.blake2b(b"".join(map(Path.read_bytes, files)), digest_size=6).hexdigest()
    return CACHE / f"reality-{digest}" / f"{name}_{quote(schedule)}_{runs}_{seed}.json"


def one_history(name: str, seed: int, runs: int, replicas: int) -> dict[str, Any]:
    with CASES[name].driver(seed) as driver:
        ensemble = driver.ensemble(driver.replicas())
        problem, start = (
            raced_problem(driver.problem(), ensemble, driver.journal.entries()),
            driver.real_run().archive,
        )
    family = draw_family(ensemble, replicas, derive(seed, "race"))
    race = Race(problem, start, ensemble, family, np.arange(replicas), derive(seed, "race"))
    scores, regrets = [], []
    for text in SCHEDULES:
        schedule, path = Schedule.parse(text, BUDGET, problem), cached(name, text, runs, seed)
        scores.append(race.score(schedule, race.members).mean)
        if not path.exists():
            found = real_regrets(CASES[name], problem, start, schedule, runs, seed)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(found))
        regrets.append(json.loads(path.read_text()))
    means = np.mean(regrets, axis=1)
    return {
        "problem": name,
        "seed": seed,
        "correlation": float(spearmanr(scores, -means).statistic),
        "ceiling": ceiling(np.array(regrets)),
        "scores": scores,
        "regrets": means.tolist(),
    }


def ceiling(regrets: np.ndarray) -> float:
    """The mean rank correlation between random halves of `schedules × runs`."""
    rng = np.random.default_rng(0)
    halves = (np.array_split(rng.permutation(regrets, axis=1), 2, axis=1) for _ in range(SPLITS))
    return fmean(spearmanr(one.mean(1), other.mean(1)).statistic for one, other in halves)


def measure(
    problems: Sequence[str], seeds: int, runs: int, replicas: int, processes: int
) -> dict[str, Any]:
    jobs = [(name, seed, runs, replicas) for seed in range(seeds) for name in problems]
    rows = [*in_parallel(one_history, jobs, processes)]
    means = {key: fmean(row[key] for row in rows) for key in ("correlation", "ceiling")}
    return {"schedules": SCHEDULES, "histories": rows, **means}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    rows = [
        [
            *(row[key] for key in ("problem", "seed", "correlation", "ceiling")),
            SCHEDULES[np.argmax(row["scores"])],
            SCHEDULES[np.argmin(row["regrets"])],
        ]
        for row in result["histories"]
    ]
    rows.append(["mean", "", result["correlation"], result["ceiling"], "", ""])
    columns = ["problem", "history", "race against reality", "ceiling", "raced best", "real best"]
    yield table("Rank correlation over ten schedules", columns, rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=CASES, default=[*CASES])
    options.add_argument("--histories", type=int, default=2)
    options.add_argument("--runs", type=int, default=16, help="of each schedule, in reality")
    options.add_argument("--replicas", type=int, default=REPLICAS)
    options.add_argument("--processes", type=int, default=2)
    flags = options.parse_args()
    result = measure(flags.problems, flags.histories, flags.runs, flags.replicas, flags.processes)
    show(result, flags.json, tables)
