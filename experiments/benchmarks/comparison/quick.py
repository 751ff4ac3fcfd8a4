"""A schedule on the tuning half in minutes, for daily work.

Each instance gets a batch of runs, at a race's effort for each proposal. No replicas are fitted,
nothing is raced, and nothing is spent on measuring the answer.
"""

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from experiments.benchmarks.comparison.runs import runs_on
from experiments.benchmarks.comparison.summary import by_stratum, strata_table
from experiments.harness.runner import executor
from experiments.harness.series import Result, Series
from experiments.harness.statistics import log_regret
from experiments.problems.instances import Instance
from experiments.problems.problem import Outcomes, Search
from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import algorithm
from sparring.answer.recommendation import recommend
from sparring.answer.refinement import model_optimum
from sparring.errors import InputError
from sparring.schedules.loop import Loop
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.study.goals import Goals
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

BATCH = 3
REPLICATIONS = 30
"""Behind a simulator's true value."""


class Batch:
    """Some searches of one instance, as one archive."""

    def __init__(self, searches: Sequence[Search]) -> None:
        self.searches, self.system = searches, searches[0].problem
        study = parse_study(self.system.keywords() | {"budget": searches[0].budget})
        self.space = space = Space(study, dtype=torch.float32)
        self.problem = Problem(space, goals=Goals.of(study), internals=(*study.internals,))
        x = torch.stack([space.encode_all([x for x, _ in each.history]) for each in searches])
        y = torch.stack([self._tensor([y for _, y in each.history]) for each in searches])
        self.archive = Archive(x, y, history=x.shape[1])

    def evaluate(self, query: Query) -> QueryResult:
        designs = zip(self.searches, map(self.space.decode, query.design), strict=True)
        y = self._tensor([search.evaluate(design) for search, design in designs])
        return QueryResult.of(query, y[:, :1], y[:, 1:], y[:, :0])

    def answers(self) -> Tensor:
        """As a real run chooses: the model's optimum gets the last evaluation."""
        problem, archive = self.problem, self.archive
        archive.add(self.evaluate(Query(model_optimum(problem, archive, self.space.generator(0)))))
        return recommend(problem, archive)

    def regret(self, designs: Tensor) -> float:
        """The geometric mean of those of the runs' answers, `runs × d`."""
        truths = (self.system.truth(self.space.decode(x), REPLICATIONS) for x in designs)
        return math.exp(fmean(log_regret(self.system.regret(each)) for each in truths))

    def _tensor(self, results: Sequence[Outcomes]) -> Tensor:
        """Each row is a loss, and then the limited outcomes."""
        limited = self.system.limits
        rows = [[*self.system.losses(each), *map(each.get, limited)] for each in results]
        return torch.tensor(rows, dtype=torch.float64).reshape(len(rows), 1 + len(limited))


def run_batch(text: str | None, instance: Instance) -> Result:
    """The geometric mean of the batch's regrets, or nothing if the schedule cannot serve it."""
    batch, budget = Batch([instance.search(repeat) for repeat in range(BATCH)]), instance.budget - 1
    problem = batch.problem
    try:
        schedule = (
            Schedule.parse(text, budget, problem) if text else default_schedule(problem, budget)
        )
    except InputError as refusal:
        return {"refused": str(refusal)}
    loop = Loop(problem, batch.archive, instance.number)
    for name, until in schedule.ends(0):
        loop.begin(algorithm(name))
        while queries := loop.ask(until):
            loop.tell([*map(batch.evaluate, queries)])
    loop.finish()
    return {"regret": batch.regret(batch.answers())}


def _series(schedule: str | None) -> Series:
    runs = partial(runs_on, "tuning", partial(run_batch, schedule))
    return Series("comparison/tuning/quick", runs, module=__name__)


SERIES = [DEFAULT := _series(None)]


def compare(schedule: str | None, processes: int) -> str:
    """The present source with this schedule, against the committed results of the default."""
    series = _series(schedule)
    with executor(series, processes) as (_, execute):
        results = {run.key: result for run, result in execute([*series.runs()]) if result}
    served = {key: result for key, result in results.items() if "regret" in result}
    refusals = sorted({result["refused"] for result in results.values() if "refused" in result})
    ratios = {"the committed default": by_stratum("tuning", served, DEFAULT.rows())}
    return "\n".join([strata_table("tuning", ratios), *(f"Left out: {each}" for each in refusals)])
