"""Kills, workers, large studies and overhead. Run nothing else meanwhile."""

import json
import math
import multiprocessing
import os
import random
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

from harness import alone, in_parallel, parser, peak_gb, show, silence, table
from rich.table import Table

from sparring import cli
from sparring.journal.journal import Journal
from sparring.journal.records import AnswerRecord
from sparring.pipeline.spending.evaluator import seeds_and_keys
from sparring.schedules.schedule import default_schedule
from sparring.simulators.imports import import_file
from sparring.study.reader import load_study
from sparring.tracking.mirror import Mirror
from sparring.tracking.store import QUIET
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

NOISE = 0.05
MODEL = """
import math, pathlib, random, time

def truth(values):
    shifts = [value - 0.2 - 0.6 * (index * 0.618 % 1) for index, value in enumerate(values)]
    return sum(4 * shift**2 + 0.1 * (1 - math.cos(12 * shift)) for shift in shifts)

def simulate(design, seed):
    with pathlib.Path(__file__).with_name("calls").open("a") as log:
        print(seed, file=log)
    time.sleep({sleep})
    return truth(design.values()) + random.Random(seed).gauss(0, {noise})
"""


def write_study(
    folder: Path,
    inputs: int,
    rows: int,
    budget: int,
    sleep: float = 0,
    seed: int = 0,
    noise: float = NOISE,
) -> Path:
    """A rippled bowl whose lowest value is 0, with a history of uniform random designs."""
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL.format(sleep=sleep, noise=noise))
    names, rng = [f"x{index}" for index in range(inputs)], random.Random(seed)
    designs = [[rng.random() for _ in names] for _ in range(rows)]
    lines = [
        [*names, "objective"],
        *([*x, truth(folder, x) + rng.gauss(0, noise)] for x in designs),
    ]
    (folder / "history.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    box = "".join(f"{name} = {{ low = 0, high = 1 }}\n" for name in names)
    (folder / "study.toml").write_text(
        f'budget = {budget}\nhistory = "history.csv"\n'
        f'simulator.python = "model.py:simulate"\n[inputs]\n{box}'
    )
    return folder / "study.toml"


def truth(folder: Path, values: Any) -> float:
    return import_file(folder / "model.py").truth(values)


def _command(study: Path, schedule: str | None) -> None:
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    sys.argv = ["sparring", "run", str(study), *(["--schedule", schedule] if schedule else [])]
    cli.main()


def _state(study: Path) -> tuple[set[int], list[int], Any]:
    """The seeds of the journalled calls, those of all calls begun, and the answer."""
    log, path = study.with_name("calls"), study.parent / "runs/study/journal.sqlite"
    calls = [*map(int, log.read_text().split())] if log.exists() else []
    if not path.exists():
        return set(), calls, None
    with closing(Journal(path)) as journal:
        done = [entry for entry in journal.entries() if entry.finished]
        answer = journal.latest(AnswerRecord)
        seeds = {seeds_and_keys(journal, entry, range(1))[0][0] for entry in done}
    return seeds, calls, answer and (answer.design, answer.estimate, answer.spent)


def kills(count: int, folder: Path, schedule: str | None) -> dict[str, int]:
    """Kill all three stages, or with a schedule the last, in as many runs as it takes."""
    context, rng = multiprocessing.get_context("forkserver"), random.Random(0)
    os.environ.update(QUIET)  # Processes fork with the slow imports done, MLflow's among them.
    slow = ["sparring.verbs.running", "sparring.report.writing"]
    context.set_forkserver_preload([*slow, "mlflow.store.tracking.sqlalchemy_store"])

    def attempt(study: Path, seconds: float | None) -> bool:
        process = context.Process(target=_command, args=(study, schedule))
        process.start()
        process.join(seconds)
        process.kill()
        process.join()
        assert process.exitcode in (0, -9), f"the run in {study.parent} failed"
        return process.exitcode == 0

    started = time.perf_counter()
    attempt(unbroken := write_study(folder / "unbroken", 2, 3, 32, sleep=0.05), None)
    whole = time.perf_counter() - started
    tally = dict.fromkeys(("kills", "runs", "lost", "paid_twice", "in_flight", "other_answers"), 0)
    while tally["kills"] < count:
        tally["runs"] += 1
        study, finished = write_study(folder / f"run-{tally['runs']}", 2, 3, 32, sleep=0.05), False
        while not finished:
            safe, before, _ = _state(study)
            delay = math.exp(rng.uniform(math.log(0.1), math.log(whole)))
            finished = attempt(study, delay if tally["kills"] < count else None)
            kept, calls, answer = _state(study)
            tally["kills"] += not finished
            tally["lost"] += len(safe - kept) + max(len({*calls} - kept) - 1, 0)
            tally["paid_twice"] += len(safe.intersection(calls[len(before) :]))
        tally["in_flight"] += len(calls) - len({*calls})
        tally["other_answers"] += answer != _state(unbroken)[2]
    return tally


def stage_three(workers: int, sleep: float, seed: int) -> tuple[float, float]:
    """Seconds and regret of the default schedule: 6 inputs, 30 rows of history, a budget of 96."""
    with TemporaryDirectory() as name:
        study = load_study(write_study(Path(name), 6, 30, 96, sleep, seed))
        with open_driver(Job(study, seed=seed, workers=workers)) as driver:
            schedule = str(default_schedule(driver.problem(), study.budget))
            started = time.perf_counter()
            answer = driver.optimize(schedule)
            return time.perf_counter() - started, truth(study.folder, answer.design.values())


def workers(seeds: int, sleep: float) -> dict[str, float]:
    """Sleeping changes no result, so the regrets come from runs that do not sleep."""
    (single, _), (together, _) = in_parallel(stage_three, [(1, sleep, 0), (8, sleep, 0)])
    runs = [*in_parallel(stage_three, [(n, 0, seed) for n in (1, 8) for seed in range(seeds)])]
    one, eight = (fmean(regret for _, regret in part) for part in (runs[:seeds], runs[seeds:]))
    return {
        "speed_up": single / together,
        "regret_1": one,
        "regret_8": eight,
        "regret_ratio": eight / one,
    }


def whole_run(inputs: int, rows: int) -> dict[str, float]:
    with TemporaryDirectory() as name:
        path, started = write_study(Path(name), inputs, rows, budget=20), time.perf_counter()
        with open_driver(Job(load_study(path))) as driver:
            driver.run()
    return {"seconds": time.perf_counter() - started, "peak_gb": peak_gb()}


def size() -> dict[str, Any]:
    small, long, wide = (alone(whole_run, *shape) for shape in [(5, 500), (5, 5000), (50, 500)])
    return {
        name: large | {"ratio": large["seconds"] / small["seconds"]}
        for name, large in {"rows": long, "inputs": wide}.items()
    }


def overhead(folder: Path, budget: int = 1000) -> dict[str, float]:
    """Milliseconds an evaluation of a random search. With no noise, little goes on confirming."""
    with open_driver(
        Job(load_study(write_study(folder, 5, 0, budget, noise=0)), folder / "run")
    ) as driver:
        driver.listen = mirror = Mirror(driver.study, driver.journal)
        started = time.perf_counter()
        mirror.sync()
        ready = time.perf_counter()
        driver.optimize("random")
        mirror.sync()
        return {
            "ms": 1000 * (time.perf_counter() - ready) / budget,
            "set_up_seconds": ready - started,
        }


def tables(result: dict[str, Any]) -> Iterator[Table]:
    targets = {
        "kills": "nothing lost, nothing finished paid for twice, no other answer",
        "workers": "at least 6 times faster, with regret within 1.5 times",
        "size": "at most 12 times the time, in under 4 GB",
        "overhead": "under 10 ms an evaluation",
    }
    for part, figures in result.items():
        rows = [
            (name, json.dumps(value) if isinstance(value, dict) else value)
            for name, value in figures.items()
        ]
        yield table(f"{part}: {targets[part]}", ["what", "measured"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", default=["kills", "workers", "size", "overhead"])
    options.add_argument("--kills", type=int, default=50)
    options.add_argument("--schedule", help="for the kills, which then skip the race")
    options.add_argument("--seeds", type=int, default=8, help="for the regret of 8 workers")
    options.add_argument("--sleep", type=float, default=5)
    arguments = options.parse_args()
    silence()
    with TemporaryDirectory() as scratch:
        parts = {
            "kills": lambda: kills(arguments.kills, Path(scratch), arguments.schedule),
            "workers": lambda: workers(arguments.seeds, arguments.sleep),
            "size": size,
            "overhead": lambda: overhead(Path(scratch, "overhead")),
        }
        show({name: parts[name]() for name in arguments.only}, arguments.json, tables)
