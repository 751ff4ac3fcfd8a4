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
from sparring.answer.recommendation import recommend
from sparring.replicas.replica import Replica
from sparring.schedules.attainment import Attainment
from sparring.schedules.loop import Loop
from sparring.schedules.metrics import best_so_far, trajectory_metrics
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

CHECKPOINTS = 100
"""The most points at which a trajectory is scored."""
CHAIN_ROUNDS, CHAIN_EVALUATIONS = 2000, 20
"""A chain is raced for at most the longer of these. Beyond that, a schedule is scaled down."""
CHAIN_STRIDE = 4
"""A chain's true loss takes a long run, so it is found at only one checkpoint in so many."""


@dataclass(frozen=True)
class Trace:
    """How a schedule did on some replicas. With goals, a true loss is an `Attainment`."""

    designs: Tensor
    """`runs × d`: what each run recommends."""
    final: Tensor
    """`runs`: the true loss of that."""
    gap: Tensor
    """`runs`: the improvement that was to be had."""
    metrics: Tensor
    """`runs × 4`."""
    best: Tensor
    """`runs × checkpoints`: the lowest true loss reached."""
    observed: Tensor
    """`runs × evaluations`: the lowest noisy loss seen, as far as a real run compares."""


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
        visited = [self._opening, *(result.query.design for result in results)]
        spent = np.cumsum([0, *(result.cost for result in results)])
        marks = np.array(checkpoints(budget)) * raced // max(budget, 1)
        if self.problem.chain:
            marks[:-1] = marks[::CHAIN_STRIDE].repeat(CHAIN_STRIDE)[: len(marks) - 1]
        latest = spent.searchsorted(marks, side="right") - 1
        distinct, repeats = np.unique(latest, return_inverse=True)
        designs, losses, final = self._judged(archive, [visited[at] for at in distinct])
        losses = losses[:, repeats]
        unspent = archive.y.new_full((archive.runs, raced - spent[-1]), torch.nan)
        noisy = torch.cat([*(result.losses for result in results), unspent], dim=1)
        # Once scaled down, only the first phase is what a real run would do in the same rounds.
        alike = raced if raced == budget else schedule.phases[0][1]
        return Trace(
            designs,
            final,
            self._gap,
            trajectory_metrics(losses, final, self._gap),
            losses.cummin(dim=1).values,
            best_so_far(noisy[:, :alike], self.problem.rounds),
        )

    def _judged(self, archive: Archive, visited: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The recommended designs, the true losses of those visited, and that of the former."""
        if self.problem.goals.is_plain:
            designs = recommend(self.problem, archive) if len(archive) else self._opening
            truth = self.replica.truth(torch.stack([*visited, designs], dim=1))
            return designs, truth[:, :-1], truth[:, -1]
        designs, front = self._recommended(archive)
        path = torch.cat([self._opening_front, torch.stack(visited, dim=1)[:, 1:]], dim=1)
        return designs, self._attainment(path)[:, -len(visited) :], self._attainment(front)[:, -1]

    def _recommended(self, archive: Archive) -> tuple[Tensor, Tensor]:
        if archive.y.isfinite().any():
            return self._attainment.recommend(archive)
        return self._opening, self._opening[:, None]

    @cached_property
    def _attainment(self) -> Attainment:
        rng = self.problem.space.generator(derive(self.seed, "reference"))
        return Attainment(self.problem, self.replica, rng)

    @cached_property
    def _opening_front(self) -> Tensor:
        return self._recommended(self.start)[1]

    @cached_property
    def _opening(self) -> Tensor:
        """What would be recommended if nothing more were spent: `runs × d`."""
        if self.start.y.isfinite().any():
            return recommend(self.problem, self.start)
        if self.problem.chain and self.start.results:
            return starting_design(self.problem, self.start)
        space = self.problem.space
        return space.sample((self.start.runs,), space.generator(derive(self.seed, "opening")))

    @cached_property
    def _gap(self) -> Tensor:
        """Δ: from the opening design down to a reference optimum, found by a heavy search.

        Its floor comes from the replica's own range. The paper takes the range of the trajectory,
        which gives two schedules different scores for recommending the same design.
        """
        if not self.problem.goals.is_plain:
            worth = self._attainment
            gap = torch.maximum(worth(self._opening_front)[:, -1] - worth.best, 0.02 * worth.extent)
            return gap.clamp(min=torch.finfo(gap.dtype).tiny)
        space, runs = self.problem.space, self.start.runs
        rng = space.generator(derive(self.seed, "reference"))
        samples, generations, brood = (63, 6, 4) if self.problem.chain else (255, 12, 12)
        designs = torch.cat([self._opening[:, None], space.sample((runs, samples), rng)], dim=1)
        losses = self.replica.truth(designs)
        opening, spread = losses[:, 0], losses.quantile(0.9, dim=1) - losses.quantile(0.1, dim=1)
        for radius in np.geomspace(0.3, 0.02, generations):
            losses, rows = losses.topk(8, dim=1, largest=False)
            elite = designs.take_along_dim(rows[..., None], dim=1)
            parents = elite.repeat(1, brood, 1)
            moved = space.uniform(parents.shape, rng) < max(0.3, 1.5 / space.d)
            children = space.project(parents + radius * moved * space.normal(parents.shape, rng))
            designs = torch.cat([elite, children], dim=1)
            losses = torch.cat([losses, self.replica.truth(children)], dim=1)
        gap = torch.maximum(opening - losses.amin(dim=1), 0.02 * spread)
        return gap.clamp(min=torch.finfo(gap.dtype).tiny)
