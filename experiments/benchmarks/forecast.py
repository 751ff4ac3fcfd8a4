"""Whether the forecast of the gain holds, and what a tolerance saves.

Each instance gets one whole run with no tolerance, and a second with one. To check the forecast for
twice the budget, the first is given that budget and goes on.
"""

import math
from dataclasses import replace
from statistics import fmean

from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from experiments.harness.statistics import count, covers
from experiments.problems.instances import HALVES
from experiments.problems.problem import Design, Search
from sparring import optimize
from sparring.answer.recommendation import recommend
from sparring.journal.records import RaceRecord
from sparring.pipeline.real_run import RealRun
from sparring.study.reader import parse_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

TOLERANCE = 0.05
"""Of the gap between the median design and the best."""
INSTANCES = {each.name: each for each in HALVES["tuning"] if (each.budget, each.rows) == (60, 40)}


def forecast_held(search: Search) -> tuple[Design, list[bool]]:
    """The answer, and whether the band held the real gain at each of the forecast's budgets.

    Within the budget, the gain is that of the design which the run believed best at that point.
    No band holds a gain from or to a design that breaks a limit.
    """
    system, history = search.problem, search.keywords()["history"]
    study = parse_study(system.keywords() | {"budget": search.budget, "history": history})
    with open_driver(Job(study, seed=search.seed, simulator=system.simulate)) as driver:
        answer, whole = driver.run(), driver.real_run()
        race = driver.journal.records(RaceRecord)[0]
        if not race.forecast:
            return answer.design, []
        doubled = study.model_copy(update={"budget": 2 * search.budget})
        later = replace(driver, study=doubled).optimize()

    def believed_best(spent: int) -> Design:
        evidence = replace(whole.evidence, entries=whole.entries[:spent])
        run = RealRun(whole.problem, evidence, whole.plan, whole.seed)
        return run.problem.space.decode(recommend(run.problem, run.archive)[0])

    early = [believed_best(spent) for spent in (0, *(each.budget for each in race.forecast[:2]))]
    designs = *early, answer.design, later.design
    opening, *reached = (
        system.losses(truth)[0] if system.is_feasible(truth) else math.nan
        for truth in map(system.truth, designs)
    )
    bands = zip(race.forecast, reached, strict=True)
    return answer.design, [band.low <= opening - loss <= band.high for band, loss in bands]


def one_run(instance: str) -> Result:
    search = INSTANCES[instance].search()
    system, (design, held) = search.problem, forecast_held(search)
    stopped = optimize(**search.keywords(), tolerance=TOLERANCE * abs(system.median - system.best))
    truth = system.truth(stopped.design)
    return {
        "limited": bool(system.limits),
        "held": held,
        "saved": 1 - stopped.spent / search.budget,
        "lost": system.regret(truth) - system.regret(system.truth(design)),
        "interval": stopped.interval,
        "value": truth[next(iter(system.objectives))],
    }


SERIES = [RUNS := grid("forecast", one_run, instance=INSTANCES)]


def accuracy() -> str:
    runs = RUNS.results()
    plain, limited = (
        _figures([run for run in runs if run["limited"] == kind]) for kind in (False, True)
    )
    rows = [[label, figure, limited[label]] for label, figure in plain.items()]
    return table(["", "no limit", "with limits"], rows)


def _figures(runs: list[Result]) -> dict[str, str]:
    held = zip(*(run["held"] for run in runs if run["held"]), strict=True)
    return {
        "runs whose replicas were good enough for a forecast": count(run["held"] for run in runs),
        "its 80% band held the gain at ¼, ½, 1 and 2 times the budget": ", ".join(map(count, held)),
        "the budget that the tolerance saved": f"{fmean(run['saved'] for run in runs):.0%}",
        "answers within it of the full run's": count(run["lost"] <= TOLERANCE for run in runs),
        "their 95% intervals that held": count(map(covers, runs)),
    }


BLOCKS = {"forecast": accuracy}
