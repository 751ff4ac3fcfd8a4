"""Ranking and selection among the finalists, then independent replications of the winner.

These functions take the archive of a single run.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.elite import eligible
from sparring.algorithms.modelling import columns_of, shocks_in
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.rechecks import recheck
from sparring.algorithms.starting import starting_design
from sparring.algorithms.trajectories import DriftMonitor
from sparring.answer.noiselessness import noiseless
from sparring.answer.ranking import rank
from sparring.answer.recommendation import (
    measurements,
    recommend,
    settled,
)
from sparring.answer.refinement import model_optimum

FINALISTS = 5
SELECTING = 0.05
"""The most of a budget that goes on trying the model's optimum, and telling finalists apart."""
TESTING_LIMITS = 0.12
"""The same with a limit on an outcome: the best design lies on it, and repeats tell which side."""
LARGEST_SHARE = 0.6
"""If one evaluation of a chain would take more of the budget, only its first rounds are run."""
MOST_STARTS = 100
"""The most evaluations of a chain that measure the winner."""


def estimating(problem: Problem, budget: int, *, unsettled: bool = False) -> int:
    """The rounds that go on measuring the winner: more, if a chain's fresh starts may differ."""
    evaluations = budget // problem.rounds
    count = min(max(round(math.sqrt(evaluations) / 2), 3), evaluations // 3)
    if not problem.chain:
        return count
    if problem.rounds > LARGEST_SHARE * budget:
        return budget // 2
    return max(count, min(evaluations // (4 if unsettled else 10), MOST_STARTS), 1) * problem.rounds


def largest_reserve(problem: Problem, budget: int) -> int:
    share = TESTING_LIMITS if problem.goals.limits else SELECTING
    selecting = int(share * budget / problem.rounds) * problem.rounds
    return estimating(problem, budget, unsettled=problem.goals.is_plain) + selecting


def reserve(problem: Problem, archive: Archive, budget: int) -> int:
    """The rounds to keep back from the search: more, the more finalists the noise could confuse."""
    left, measuring = budget - archive.spent, _measuring(problem, archive, budget)
    if not problem.goals.is_plain:
        return min(largest_reserve(problem, budget), left)
    if problem.chain and not len(archive):
        first_evaluation = 0 if archive.results else problem.rounds
        return min(measuring, max(left - first_evaluation, 0))
    if not problem.chain and noiseless(problem, archive):
        return 0
    # A space small enough to be tried whole is tried whole first.
    tried = archive.x[problem.space.contains(archive.x)].unique(dim=0)
    untried = max((problem.space.size or math.inf) - len(tried), 0)
    spare = int(left - untried if untried <= left else left)
    if not eligible(problem.space, archive).any():
        return min(measuring, spare)
    ranking = rank(problem, archive)
    means = ranking.mean[0, _finalists(archive, ranking.mean[0])]
    rivals = int((means[1:] - means[0] < 2 * ranking.noise[0]).sum())
    most = int(SELECTING * budget / problem.rounds)
    selecting = min(most, 1) + math.ceil(max(most - 1, 0) * rivals / (FINALISTS - 1))
    return min(measuring + selecting * problem.rounds, spare)


class Confirmation(BatchAlgorithm):
    """Spends what is left of `budget`, or stops early on finding that there is no noise."""

    searches = False

    def __init__(self, problem: Problem, archive: Archive, budget: int) -> None:
        super().__init__(problem, archive)
        self.budget = budget
        self._measuring = _measuring(problem, archive, budget)
        if problem.chain and archive.results and not len(archive):
            # The budget went on a pilot, and left the search no step.
            rounds = torch.cat([result.losses for result in archive.results], dim=1)
            archive.hand_on(starting_design(problem, archive), rounds.nanmean(dim=1))

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        problem, archive = self.problem, self.archive
        if not eligible(self.space, archive).any():
            return []
        if not problem.chain and noiseless(problem, archive):
            return []
        left = self.budget - archive.spent - problem.cost(pending)
        measured = [result.query for result in measurements(archive)]
        measured += [query for query in pending if query.purpose == "estimate"]
        if measured:
            if left >= problem.rounds:
                return [self._measure(measured[0].design, left)]
            return [] if pending else [left_over(problem, archive, measured[0].design, left)]
        if left > 3 * problem.rounds and not any(query.purpose == "recheck" for query in pending):
            [shocks] = shocks_in(problem, columns_of(problem, archive)[0])
            if repeat := recheck(self.space, archive, shocks, shocks.tails):
                return [repeat]
        if left - problem.rounds >= self._measuring and not settled(archive):
            asked = [*(result.query for result in archive.results), *pending]
            if not asked or asked[-1].purpose != "select":
                return [Query(model_optimum(problem, archive, rng), purpose="select")]
            return [Query(self._challenger(len(pending)), purpose="select")]
        return [self._measure(recommend(problem, archive), left)]

    def _challenger(self, skip: int) -> Tensor:
        """The finalist that could be best, on an optimistic reading of what is known of each."""
        ranking = rank(self.problem, self.archive)
        mean, sd = ranking.mean[0], ranking.sd[0]
        rows = _finalists(self.archive, mean)
        rows.sort(key=lambda row: float(mean[row] - sd[row]))
        return self.archive.x[:, rows[skip % len(rows)]]

    def _measure(self, design: Tensor, left: int) -> Query:
        """A fresh start: a whole evaluation, or as much of one as is left."""
        return Query(design, None if left >= self.problem.rounds else left, purpose="estimate")


def left_over(problem: Problem, archive: Archive, design: Tensor, rounds: int) -> Query:
    """Too few rounds for an evaluation show where the last would have gone on to, if it may."""
    return Query(design, rounds, None if problem.bounded else archive.latest, purpose="estimate")


def _measuring(problem: Problem, archive: Archive, budget: int) -> int:
    unsettled = problem.chain and DriftMonitor(problem.rounds, archive).unsettled
    return estimating(problem, budget, unsettled=unsettled)


def _finalists(archive: Archive, mean: Tensor) -> list[int]:
    """A row for each of the best few designs, best first, and for each iterate handed on."""
    rows: dict[tuple[float, ...], int] = {}
    for row in mean.argsort().tolist():
        if mean[row].isfinite() and (len(rows) < FINALISTS or row in archive.iterates):
            rows.setdefault(tuple(archive.x[0, row].tolist()), row)
    return [*rows.values()]
