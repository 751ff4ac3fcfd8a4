"""How often a run stays within its race's band, when the replicas are perfect.

The system is then one more draw from the ensemble. It is searched with a race's effort per
proposal, or with `--thorough` a real run's.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import parser, show, silence, table

import sparring
from sparring.journal.plan import Plan
from sparring.pipeline.driver import Driver
from sparring.pipeline.problems import raced_problem
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.racing import Terms, draw_family, race_schedules
from sparring.schedules.race import Race
from sparring.schedules.revision import RevisionSettings
from sparring.schedules.schedule import Schedule
from sparring.study.reader import load_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

BUDGET, REVIEWS = 24, (8, 16)
ALGORITHM = "bo-trust"


def measure(driver: Driver, bands: int, runs: int, thorough: bool) -> dict[str, float]:
    ensemble = driver.ensemble(driver.replicas())
    problem = replace(
        raced_problem(driver.problem(), ensemble, driver.journal.entries()), thorough=thorough
    )
    family = draw_family(ensemble, runs, seed=-1)
    fresh = Race(problem, driver.real_run().archive, ensemble, family, np.arange(runs), seed=-1)
    terms = Terms(BUDGET, Schedule(((ALGORITHM, BUDGET),)), RevisionSettings(1, 0), [ALGORITHM])
    inside = []
    for seed in range(bands):
        start = RealRun(driver.problem(), driver.evidence(), Plan(), seed)
        race = race_schedules(start, ensemble, terms)
        best = fresh.trace(race.winner).observed.numpy()
        inside.append((race.band.low <= best) & (best <= race.band.high))
    first, second = (np.array(inside)[..., spent - 1] for spent in REVIEWS)
    return {"first review": first.mean(), "second": second.mean(), "both": (first & second).mean()}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--example", choices=["warehouse", "queue"], default="warehouse")
    arguments.add_argument("--bands", type=int, default=8)
    arguments.add_argument("--runs", type=int, default=256)
    arguments.add_argument("--thorough", action="store_true")
    given = arguments.parse_args()
    silence()
    study = load_study(Path(sparring.__file__).parent / "examples" / given.example / "study.toml")
    with open_driver(Job(study)) as driver:
        shares = measure(driver, given.bands, given.runs, given.thorough)
    title = "The share of runs within the band"
    show(shares, given.json, lambda _: [table(title, [*shares], [[*shares.values()]])])


if __name__ == "__main__":
    main()
