"""The forecast of the gain, the tolerance, and the CPU time that the first two stages add.

Each problem of `peers.py` gets one whole run with no knowledge and no tolerance. Up to its stop, a
run with a tolerance makes the same evaluations, so it is replayed from them, and only its
confirmation is run anew. The tolerance is 5% of the gap between the median design and the best. To
check the forecast for twice the budget, the finished run is given that budget and goes on.
"""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from statistics import fmean
from typing import Any

from harness import cache_folder, in_parallel, keep, parser, show, table
from peers import PROBLEMS, add_options, cached, case_of, key
from rich.table import Table
from testbed import BUDGET, Case

from sparring.algorithms.selection.recommendation import recommend
from sparring.journal.plan import PLAN, Plan
from sparring.journal.records import RaceRecord
from sparring.pipeline.events import Evaluated, Event, Progress, ignore
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages import stopping
from sparring.pipeline.stages.answering import conclude_run
from sparring.simulators.protocol import Round

TOLERANCE = 0.05
PARTS = "quarter", "half", "whole", "double"
"""Of the budget, in the forecast's order."""

Run = dict[str, Any]


def replayed(run: RealRun, spent: int, plan: Plan) -> RealRun:
    return RealRun(run.problem, replace(run.evidence, entries=run.entries[:spent]), plan, run.seed)


def with_tolerance(case: Case, whole: RealRun, plans: dict[int, Plan]) -> RealRun | None:
    """The finished run, if it stops early. `plans` are the whole run's, by what it had spent."""
    tolerance = TOLERANCE * abs(case.median - case.best)
    study = whole.evidence.study.model_copy(update={"tolerance": tolerance})
    whole.evidence = replace(whole.evidence, study=study)
    first = min(spent for spent, plan in plans.items() if plan.shares)
    run = replayed(whole, first, plans[first])
    while mark := stopping.next_look(run):
        run = replayed(whole, mark, plans[mark])
        run.plan = stopping.look(run)
    if not run.plan.stop:
        return None
    while batch := run.propose(width=1):
        for entry in batch:
            entry.rounds.append(Round({"value": case.simulate(entry.design, entry.seed)}))
        run.absorb()
    return run.finish()


def one_run(problem: str, rows: int, seed: int) -> None:
    case, plans, begun, seconds = case_of(problem, rows), {}, {}, defaultdict(float)

    def listen(event: Event) -> None:
        if isinstance(event, Evaluated):
            plans[event.spent] = driver.journal.get(PLAN)
        elif isinstance(event, Progress):
            begun.setdefault(event.task, time.process_time())
            if event.done is None:
                seconds[event.task] += time.process_time() - begun.pop(event.task)

    with case.driver(seed) as driver:
        driver.listen, started = listen, time.process_time()
        answer = driver.run()
        seconds["whole"] = time.process_time() - started
        whole, races = driver.real_run(), driver.journal.records(RaceRecord)
        answers = {"whole": answer}
        if races[0].forecast:
            study = driver.study.model_copy(update={"budget": 2 * BUDGET})
            answers["double"] = replace(driver, study=study, listen=ignore).optimize()

    def believed_best(spent: int) -> float:
        run = replayed(whole, spent, whole.plan)
        return case.true_value(case.space.decode(recommend(run.problem, run.archive)[0]))

    sign, race, value = case.study.objective.sign, races[0], case.true_value(answer.design)
    held, opening = {}, race.forecast and believed_best(race.start)
    for part, each in zip(PARTS, race.forecast, strict=False):
        if part in answers:
            reached = case.true_value(answers[part].design)
        else:
            reached = believed_best(race.start + each.budget)
        held[part] = each.low <= sign * (opening - reached) <= each.high
    stopped = with_tolerance(case, whole, plans)
    early = conclude_run(stopped) if stopped else answer
    early_value = value if early.design == answer.design else case.true_value(early.design)
    found = {"design": answer.design, "interval": answer.interval, "schedule": answer.schedule}
    keep(
        cached(problem, rows, "sparring", seed),
        found | {"value": value, "seconds": seconds["whole"]},
    )
    run = {
        "seconds": seconds,
        "races": [[each.heat_only, each.winner != each.standing] for each in races],
        "held": held,
        "saved": 1 - early.spent / BUDGET,
        "lost": case.regret(early_value) - case.regret(value),
        "covered": early.interval[0] <= early_value <= early.interval[1],
    }
    keep(cache_folder() / f"forecast_{key(problem, rows, seed)}.json", run)


def summary(runs: Sequence[Run]) -> dict[str, Any]:
    def total(task: str) -> float:
        return sum(run["seconds"].get(task, 0) for run in runs)

    def share(flags: Sequence[bool]) -> str:
        return f"{sum(flags)} of {len(flags)}"

    races = [race for run in runs for race in run["races"]]
    return {
        "runs": len(runs),
        "CPU seconds of a whole run": total("whole") / len(runs),
        "÷ those of its third stage": total("whole") / (total("Pilot") + total("Optimizing")),
        "seconds of fitting": total("Fitting") / len(runs),
        "seconds of racing": total("Racing") / len(runs),
        "races that ended with a heat": share([early for early, _ in races]),
        "races that changed the schedule": share([changed for _, changed in races]),
        "runs with a forecast": share([bool(run["held"]) for run in runs]),
        **{
            f"band held, {part} budget": share([r["held"][part] for r in runs if r["held"]])
            for part in PARTS
        },
        "budget saved by the tolerance": fmean(run["saved"] for run in runs),
        "answers within it": share([run["lost"] <= TOLERANCE for run in runs]),
        "their intervals cover": share([run["covered"] for run in runs]),
    }


def measure(problems: Sequence[str], rows: int, seeds: int, processes: int) -> dict[str, Any]:
    paths = {
        (problem, rows, seed): cache_folder() / f"forecast_{key(problem, rows, seed)}.json"
        for seed, problem in product(range(seeds), problems)
    }
    if missing := [job for job, path in paths.items() if not path.exists()]:
        [*in_parallel(one_run, missing, processes)]
    runs = [
        (PROBLEMS[job[0]].set_aside, json.loads(path.read_text())) for job, path in paths.items()
    ]
    groups = {"set aside": [run for aside, run in runs if aside], "all": [run for _, run in runs]}
    return {name: summary(group) for name, group in groups.items() if group}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    rows = [[name, *(group[name] for group in result.values())] for name in result["all"]]
    yield table("Whole runs with no knowledge", ["", *result], rows)


if __name__ == "__main__":
    flags = add_options(parser(__doc__)).parse_args()
    show(measure(flags.problems, flags.rows, flags.seeds, flags.processes), flags.json, tables)
