"""Ranking and selection among the finalists, then independent replications of the winner.

These functions take the archive of a single run.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.elite import eligible
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.rechecks import recheck, retest
from sparring.algorithms.starting import first_design, starting_design
from sparring.algorithms.trajectories import DriftMonitor
from sparring.answer.assessment import Assessment
from sparring.answer.recommendation import choose, incumbent, measurements
from sparring.answer.refinement import optimum, refined
from sparring.models.choice import LIKELY, SURE, balanced, front
from sparring.models.estimates import Estimates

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
    selecting = _selecting(problem, budget) * problem.rounds
    return estimating(problem, budget, unsettled=True) + selecting


def reserve(problem: Problem, archive: Archive, budget: int) -> int:
    """The rounds to keep back from the search: more, the more finalists the noise could confuse."""
    left, measuring = budget - archive.spent, _measuring(problem, archive, budget)
    if problem.chain and not len(archive):
        first_evaluation = 0 if archive.results else problem.rounds
        return min(measuring, max(left - first_evaluation, 0))
    assessment, most = Assessment(problem, archive), _selecting(problem, budget)
    if problem.goals.limits:
        return min(measuring + most * problem.rounds, left)
    if assessment.is_deterministic:
        return 0
    # A space small enough to be tried whole is tried whole first.
    tried = archive.x[problem.space.contains(archive.x)].unique(dim=0)
    untried = max((problem.space.size or math.inf) - len(tried), 0)
    spare = int(left - untried if untried <= left else left)
    if not eligible(problem.space, archive).any():
        return min(measuring, spare)
    known, noise = assessment.known, assessment.beliefs[0].noise[0]
    losses = known.losses[0, :, 0].masked_fill(~known.usable[0], torch.inf)
    close = known.designs[0, losses - losses.min() <= 2 * noise[losses.argmin()]]
    rivals = min(len(close.unique(dim=0)), FINALISTS) - 1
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
            if problem.goals.is_plain:
                design = starting_design(problem, archive)
            else:
                design = first_design(problem, archive, self.space.generator(problem.seed))
            archive.hand_on(design, rounds.nanmean(dim=1))

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        problem, archive = self.problem, self.archive
        assessment = Assessment(problem, archive)
        if not assessment.complete.any():
            return []
        if assessment.is_deterministic:
            return self._close_in(assessment, rng) if problem.goals.limits and not pending else []
        left = self.budget - archive.spent - problem.cost(pending)
        if (design := self._being_measured(assessment, pending, left)) is not None:
            if left >= problem.rounds:
                return [Query(design, purpose="estimate")]
            # Too few rounds for an evaluation show where the last would have gone on to, if it may.
            start = None if problem.bounded else archive.latest
            return [] if pending else [Query(design, left, start, purpose="estimate")]
        may_recheck = left > 3 * problem.rounds and all(q.purpose != "recheck" for q in pending)
        if may_recheck and (repeat := self._recheck(assessment)):
            return [repeat]
        if left - problem.rounds >= self._measuring and not incumbent(assessment).usable:
            return [Query(self._contender(assessment, rng, pending), purpose="select")]
        rounds = None if left >= problem.rounds else left
        return [Query(self._winner(assessment), rounds, purpose="estimate")]

    def _being_measured(
        self, assessment: Assessment, pending: Sequence[Query], left: int
    ) -> Tensor | None:
        """The design whose measurement goes on, unless its runs have shown it to break a limit."""
        if awaited := [query for query in pending if query.purpose == "estimate"]:
            return awaited[-1].design
        if not (measured := measurements(self.archive)):
            return None
        may_change = self.problem.goals.limits and left >= self.problem.rounds
        return None if may_change and not incumbent(assessment).usable else measured[0].query.design

    def _recheck(self, assessment: Assessment) -> Query | None:
        """A repeat of an outlier or of a failed test, if it may have been chance."""
        for at, [shocks] in enumerate(assessment.shocks):
            if assessment.is_pass_or_fail(at):
                repeat = retest(self.space, self.archive, shocks, choose(assessment).designs[0])
            else:
                repeat = recheck(self.space, self.archive, shocks, shocks.tails)
            if repeat:
                return repeat
        return None

    def _contender(
        self, assessment: Assessment, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """In turn the model's optimum, and the tried design with the best optimistic bound."""
        asked = [*(result.query for result in self.archive.results), *pending]
        turn = len([*takewhile(lambda query: query.purpose == "select", reversed(asked))])
        if turn % 2 == 0 and not any(query.purpose == "select" for query in pending):
            return optimum(assessment, rng)
        known = assessment.known
        for query in pending:
            others = known.only((known.designs != query.design[:, None]).any(2))
            known = others if (others.usable & (others.chance >= LIKELY)).any() else known
        return self._best(known, caution=-1, least_chance=LIKELY)

    def _winner(self, assessment: Assessment) -> Tensor:
        """A limit or a front runs between the tried designs, so it may be an untried one."""
        if self.problem.goals.is_plain or incumbent(assessment).usable:
            return choose(assessment).designs[:, 0]
        return self._best(refined(assessment), caution=1)

    def _close_in(self, assessment: Assessment, rng: torch.Generator) -> list[Query]:
        """With no noise, each run takes the answer nearer to its limit, until the model stalls."""
        design, known = optimum(assessment, rng), assessment.known
        is_new = (known.designs != design[:, None]).any(2).all()
        return [Query(design, purpose="select")] if is_new else []

    def _best(self, known: Estimates, caution: float, least_chance: float = SURE) -> Tensor:
        """`1 × d`, with each objective worsened by `caution` standard errors."""
        known = replace(known, losses=known.losses + caution * known.errors)
        return balanced(known, front(self.problem.goals, known, least_chance)).designs[:, 0]


def _selecting(problem: Problem, budget: int) -> int:
    """The most evaluations that go on choosing the winner."""
    return int((TESTING_LIMITS if problem.goals.limits else SELECTING) * budget / problem.rounds)


def _measuring(problem: Problem, archive: Archive, budget: int) -> int:
    unsettled = problem.chain and DriftMonitor(problem.rounds, archive).unsettled
    return estimating(problem, budget, unsettled=unsettled)
