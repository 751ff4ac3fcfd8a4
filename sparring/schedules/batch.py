"""One batch of replicas, on which every schedule meets the same random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import algorithm
from sparring.algorithms.starting import starting_design
from sparring.answer.assessment import Assessment
from sparring.answer.recommendation import choose
from sparring.models.choice import front, members
from sparring.models.gp.subset import take
from sparring.replicas.replica import Replica
from sparring.schedules.attainment import Attainment
from sparring.schedules.band import lowest_so_far
from sparring.schedules.loop import Loop
from sparring.schedules.metrics import trajectory_metrics
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

CHECKPOINTS = 100
"""The most points at which a trajectory is scored."""
CHAIN_ROUNDS, CHAIN_EVALUATIONS = 2000, 20
"""A chain is raced for at most the longer of these. Beyond that, a schedule is scaled down."""
CHAIN_STRIDE = 4
"""A chain's true loss takes a long run, so it is found at only one checkpoint in so many."""
LEAST_GAP = 0.02
"""The improvement that counts as complete is at least this share of the objective's spread."""
LARGEST_FRONT = 48


@dataclass(frozen=True)
class Trace:
    """How a schedule did on some replicas. A true loss is an `Attainment`."""

    designs: Tensor
    """`runs × d`: what each run recommends."""
    final: Tensor
    """`runs`: the true loss of that."""
    feasible: Tensor
    """`runs`: whether that, and what was best at the start, both meet the limits."""
    gap: Tensor
    """`runs`: the improvement that was to be had."""
    metrics: Tensor
    """`runs × 4`."""
    best: Tensor
    """`runs × checkpoints`: the lowest true loss reached."""
    observed: Tensor
    """`runs × goals × evaluations`: the lowest noisy value seen, as far as a real run compares."""


def checkpoints(budget: int) -> list[int]:
    """The rounds spent at each point of `Trace.best`, from 0 to the budget."""
    return np.linspace(0, budget, min(budget, CHECKPOINTS) + 1).round().astype(int).tolist()


class ReplicaBatch:
    """Runs schedules from one real archive. Those with a common prefix share its work."""

    def __init__(self, problem: Problem, start: Archive, replica: Replica, seed: int) -> None:
        self.problem = problem
        self.start = start
        self.replica = replica
        self.seed = seed
        self._known: dict[tuple[object, ...], tuple[int, list[list[QueryResult]]]] = {}

    def run(self, schedule: Schedule) -> Trace:
        archive = replace(self.start, results=[*self.start.results], iterates=[])
        loop = Loop(self.problem, archive, self.seed)
        budget, longest = (
            schedule.budget,
            max(CHAIN_ROUNDS, CHAIN_EVALUATIONS * self.problem.rounds),
        )
        if self.problem.chain and budget > longest:
            schedule = Schedule.of(schedule.phases, longest)
        for index, (name, until) in enumerate(schedule.ends(archive.spent)):
            loop.begin(algorithm(name))
            self._play(loop, until, (*schedule.phases[:index], name))
        loop.finish()
        return self._trace(archive, schedule, budget)

    def _play(self, loop: Loop, until: int, prefix: tuple[object, ...]) -> None:
        """Take the phase from a run of it that was at least as long, or else run it whole.

        Going on from a shorter run would lose its warm starts, and a schedule's result would then
        depend on what was raced before it.
        """
        reached, known = self._known.get(prefix, (0, []))
        if reached < until:
            known = []
            while queries := loop.ask(until):
                known.append(self._answer(queries, loop.archive))
                loop.tell(known[-1])
            self._known[prefix] = until, known
            return
        for results in known:
            if loop.archive.spent + sum(result.cost for result in results) > until:
                return
            loop.tell(results)

    def _answer(self, queries: Sequence[Query], archive: Archive) -> list[QueryResult]:
        results, stream = [], 0
        for position, query in enumerate(queries, start=len(archive.results)):
            stream = stream if query.twin and self.problem.coupled else position
            rng = self.problem.space.generator(derive(self.seed, "noise", stream))
            # A replica cannot take over a state of the real system, so there it starts afresh.
            own = query.start is not None and query.start >= len(self.start.results)
            state = archive.results[query.start or 0].state if own else None
            rounds = self.problem.cost([query])
            state, losses, internals = self.replica.advance(state, query.design, rounds, rng)
            results.append(QueryResult.of(query, losses, internals, state))
        return results

    def _trace(self, archive: Archive, schedule: Schedule, budget: int) -> Trace:
        """What happened under the schedule, stretched over the budget that it stands for."""
        raced = schedule.budget
        results = archive.results[len(self.start.results) :]
        visited = torch.stack([self._opening[:, 0], *(each.query.design for each in results)], 1)
        spent = np.cumsum([0, *(result.cost for result in results)])
        marks = np.array(checkpoints(budget)) * raced // max(budget, 1)
        if self.problem.chain:
            marks[:-1] = marks[::CHAIN_STRIDE].repeat(CHAIN_STRIDE)[: len(marks) - 1]
        latest = spent.searchsorted(marks, side="right") - 1
        distinct, repeats = np.unique(latest, return_inverse=True)
        losses = self._worth.along(self._opening, visited[:, distinct[1:]])[:, repeats]
        answer = self._answer_of(archive) if archive.y.isfinite().any() else self._opening
        final = self._worth(answer)
        # The paper's floor is from the trajectory, which scores one answer in two ways.
        gap = torch.maximum(losses[:, 0] - self._worth.best, LEAST_GAP * self._worth.spread)
        gap = gap.clamp(min=torch.finfo(gap.dtype).tiny)
        # Once scaled down, only the first phase is what a real run would do in the same rounds.
        alike = raced if raced == budget else schedule.phases[0][1]
        return Trace(
            answer[:, 0],
            final,
            final.maximum(losses[:, 0]) < self._worth.worst.flatten(),
            gap,
            trajectory_metrics(losses, final, gap),
            losses.cummin(dim=1).values,
            lowest_so_far(self.problem, archive, len(self.start.results), alike),
        )

    def _answer_of(self, archive: Archive) -> Tensor:
        """`runs × k × d`: the design that each run recommends, and then any front."""
        assessment, goals = Assessment(self.problem, archive), self.problem.goals
        designs, known = choose(assessment).designs, assessment.known
        if goals.objectives[1:]:
            others = take(known.designs, members(front(goals, known), LARGEST_FRONT))
            designs = torch.cat([designs, others], dim=1)
        return self.problem.space.project(designs)

    @cached_property
    def _opening(self) -> Tensor:
        """The answer if nothing more were spent."""
        if self.start.y.isfinite().any():
            return self._answer_of(self.start)
        if self.problem.chain and self.start.results:
            return starting_design(self.problem, self.start)[:, None]
        space = self.problem.space
        return space.sample((self.start.runs, 1), space.generator(derive(self.seed, "opening")))

    @cached_property
    def _worth(self) -> Attainment:
        rng = self.problem.space.generator(derive(self.seed, "reference"))
        return Attainment(self.problem, self.replica, self._opening, rng)
