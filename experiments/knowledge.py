"""How much a first guess and equations lower regret, and how little wrong ones cost.

Each run is the real third stage, with the default schedule and no race. Runs are cached, so a pass
can resume. The planner's replies are played back from `known/replies`; with `--planner-url`, those
that are missing are asked of the model there, and kept.
"""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from harness import cache_folder, in_parallel, keep, parser, show, table
from knowledge_cases import INVENTED, KNOWN, PROBLEMS, SIMOPT, Knowledge, knowledge_of, mirrored
from peers import LEAST_REGRET
from rich.table import Table
from rivals import optuna_search
from testbed import BUDGET, HISTORY

from sparring.llm.client import LLM
from sparring.llm.replies import Reply
from sparring.schedules.schedule import default_schedule
from sparring.study.history import Row
from sparring.study.reader import parse_study
from sparring.study.spec import Design, LLMEntry
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver


@dataclass(frozen=True)
class Arm:
    knowledge: Callable[[str], Knowledge] = lambda problem: {}
    budget: int = BUDGET
    rows: int = HISTORY
    one_history: bool = False
    """Whether all seeds share a history, so that they share the planner's prompts."""


def guess_of(problem: str) -> Knowledge:
    return {"start": knowledge_of(problem)["start"]}


ARMS = {
    "none": Arm(),
    "guess": Arm(guess_of),
    "both": Arm(knowledge_of),
    "optuna": Arm(guess_of),
    "wrong": Arm(lambda problem: mirrored(knowledge_of(problem), PROBLEMS[problem].study)),
    "both-20": Arm(knowledge_of, budget=20),
    "fresh-none": Arm(budget=30, rows=0),
    "fresh-both": Arm(knowledge_of, budget=30, rows=0),
    "no-planner": Arm(one_history=True),
    "planner": Arm(one_history=True),
}
RATIOS = [
    ("both", "none"),
    ("both", "guess"),
    ("both", "optuna"),
    ("both-20", "none"),
    ("fresh-both", "fresh-none"),
    ("wrong", "none"),
    ("planner", "no-planner"),
]
GROUPS = {
    "SimOpt": [*SIMOPT],
    "invented": [*INVENTED],
    "set aside": [name for name, case in PROBLEMS.items() if case.set_aside],
    "all": [*PROBLEMS],
}


@dataclass
class Tape:
    """A store of replies that gives them back in order, whatever was asked."""

    folder: Path
    recording: bool
    calls: int = 0

    def reply(self, key: str) -> Reply | None:
        self.calls += 1
        if self._path.exists():
            return Reply("planner", self._path.read_text())
        if not self.recording:
            raise FileNotFoundError(f"{self._path} is missing. Record it with --planner-url.")
        return None

    def admit(self) -> None:
        """There is no cap."""

    def add_reply(self, key: str, reply: Reply) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._path.write_text(reply.text)

    @property
    def _path(self) -> Path:
        return self.folder / f"{self.calls}.txt"


def recommendation(problem: str, name: str, seed: int, planner: LLM | None) -> Design:
    case, arm = PROBLEMS[problem], ARMS[name]
    if name == "optuna":
        return optuna_search("GPSampler", case, seed, guess_of(problem)["start"], modelled=True)
    keys = case.study.model_dump(exclude_none=True) | arm.knowledge(problem)
    study = parse_study(keys | {"budget": arm.budget})
    history: list[Row] = case.history(0 if arm.one_history else seed) if arm.rows else []
    with open_driver(Job(study, seed=seed, simulator=case.simulate)) as opened:
        driver = replace(opened, history=history, planner=planner)
        if planner:
            driver.replicas()
        return driver.run(str(default_schedule(driver.problem(), arm.budget))).design


def one_run(problem: str, name: str, seed: int, path: Path, url: str | None) -> None:
    tape, started = Tape(KNOWN / "replies" / problem, bool(url)), time.process_time()
    entry = LLMEntry(model="planner", base_url=url, timeout=3600)
    with LLM(entry, "planner", tape) as planner:
        design = recommendation(problem, name, seed, planner if name == "planner" else None)
    run = {"design": design, "seconds": time.process_time() - started, "calls": tape.calls}
    keep(path, run | {"value": PROBLEMS[problem].true_value(design)})


def regrets_of(problem: str, values: dict[str, list[float]]) -> dict[str, list[float]]:
    """Where someone has beaten the reference optimum, their value takes its place."""
    case = PROBLEMS[problem]
    found = (value for own in values.values() for value in own)
    case = replace(case, best=min(case.best, *found, key=case.regret))
    return {arm: [*map(case.regret, own)] for arm, own in values.items()}


def ratio(pairs: Sequence[Sequence[Sequence[float]]]) -> tuple[float, float]:
    """The geometric mean over problems of a ratio of mean regrets, and its bootstrap error."""
    regrets, rng = np.array(pairs), np.random.default_rng(0)
    problems, _, seeds = regrets.shape

    def overall(sample: np.ndarray) -> float:
        ours, theirs = np.log(sample.mean(2).clip(LEAST_REGRET)).mean(0)
        return float(np.exp(ours - theirs))

    draws = rng.integers(seeds, size=(1000, problems, 1, seeds))
    resampled = [overall(np.take_along_axis(regrets, draw, 2)) for draw in draws]
    return overall(regrets), float(np.std(resampled))


def measure(
    problems: Sequence[str], arms: Sequence[str], seeds: int, processes: int, url: str | None
) -> dict[str, Any]:
    jobs = [
        (problem, arm, seed, cache_folder() / f"knowledge_{problem}_{arm}_{seed}.json", url)
        for seed, problem, arm in product(range(seeds), problems, arms)
        if problem in INVENTED or not ARMS[arm].one_history
    ]
    if missing := [job for job in jobs if not job[3].exists()]:
        [*in_parallel(one_run, missing, processes)]
    values: dict[str, dict[str, list[float]]] = {problem: {} for problem in problems}
    calls = 0
    for problem, arm, _, path, _ in jobs:
        run = json.loads(path.read_text())
        values[problem].setdefault(arm, []).append(run["value"])
        calls = max(calls, run["calls"])
    regrets = {problem: regrets_of(problem, own) for problem, own in values.items() if own}
    ratios: dict[str, dict[str, tuple[float, float]]] = {}
    for (ours, theirs), (group, names) in product(RATIOS, GROUPS.items()):
        rows = [regrets[name] for name in names if {ours, theirs} <= regrets.get(name, {}).keys()]
        if rows:
            pairs = [(row[ours], row[theirs]) for row in rows]
            ratios.setdefault(f"{ours} ÷ {theirs}", {})[group] = ratio(pairs)
    return {"seeds": seeds, "arms": arms, "regrets": regrets, "ratios": ratios, "calls": calls}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    rows = [
        [problem, *(f"{np.mean(own[arm]):.3f}" if arm in own else "" for arm in result["arms"])]
        for problem, own in result["regrets"].items()
    ]
    yield table(f"Mean regret over {result['seeds']} seeds", ["problem", *result["arms"]], rows)
    rows = [
        [name, *("{:.2f} ± {:.2f}".format(*own[each]) if each in own else "" for each in GROUPS)]
        for name, own in result["ratios"].items()
    ]
    title = f"Ratios of regret. The planner took at most {result['calls']} calls"
    yield table(title, ["", *GROUPS], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    options.add_argument("--arms", nargs="+", choices=ARMS, default=[*ARMS])
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--processes", type=int, default=2)
    options.add_argument("--planner-url")
    flags = options.parse_args()
    result = measure(flags.problems, flags.arms, flags.seeds, flags.processes, flags.planner_url)
    show(result, flags.json, tables)
