"""On-trajectory learning (Wang and Zhang, 2026, Algorithm 1; sections 4.3 and 5.2).

The paper assumes a chain that settles. On one that does not, the steps that were taken on a dead
or drifting trajectory are undone, and from then on slopes come from the rounds that an evaluation
measures.
"""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.gradient.descent import Descent
from sparring.algorithms.protocol import Problem
from sparring.algorithms.trajectories import DriftMonitor, block
from sparring.simulators.steady_state import warm_up


class OnTrajectory(Descent):
    """Gradient steps from one-round perturbations of a trajectory: quick; misses slow effects."""

    rivals_surrogates = True

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.monitor = DriftMonitor(problem.rounds, archive, problem.bounded)
        self._checkpoints: deque[dict[str, object]] = deque(maxlen=3)
        """Its attributes, a block apart. A departure can go unnoticed for two blocks."""
        self._undone: tuple[Tensor, dict[str, object]] | None = None
        """θ and the attributes at an alarm, until a fresh start there has confirmed it."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        needs = "it needs a chain, that is, a `step` simulator"
        return super().objection(problem) if problem.chain else needs

    @property
    def horizon(self) -> int:
        """The rounds of a branch."""
        return 1

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        if self._undone:
            return [Query(self.space.project(self._undone[0]), self.problem.rounds)]
        monitor, opening = self.monitor, warm_up(self.problem.rounds)
        start, restarts = monitor.start(self.horizon), monitor.unsettled or monitor.bounded
        if start is None and restarts and opening and monitor.allows(opening + self.horizon):
            return [Query(self.space.project(theta), opening)]
        return self.branches(theta, shift, start)

    def branches(self, theta: Tensor, shift: Tensor, start: int | None) -> list[Query]:
        """Two queries or more from one state. The trajectory goes on from the last."""
        plus, minus, centre = self.space.project(torch.stack([theta + shift, theta - shift, theta]))
        return [
            Query(plus, rounds=1, start=start),  # (7)
            Query(minus, rounds=1, start=start, twin=True),
            Query(centre, rounds=1, start=start),  # (10)
        ]

    def learn(self, results: Sequence[QueryResult]) -> None:
        """Step against the slope that the branches show."""
        plus, minus, centre = results
        self.observe(centre.query.design, centre.loss, rounds=1)
        self.descend(plus.query.design - minus.query.design, plus.loss, minus.loss)

    def tell(self, results: Sequence[QueryResult]) -> None:
        monitor, last, size = self.monitor, results[-1], block(self.problem.rounds)
        settled = not monitor.unsettled
        if len(results) > 1 and not (monitor.expired and last.query.start is not None):
            self.learn(results)
        monitor.add(last)
        if settled and monitor.unsettled and self._checkpoints:
            undone = self.theta, vars(self).copy()
            vars(self).update(self._checkpoints[0])
            self._undone = undone if monitor.provisional else None
        elif self._undone and not monitor.provisional:
            if not monitor.unsettled:
                vars(self).update(self._undone[1])
            self._undone = None
        elif not self._checkpoints or monitor.age % size < last.cost:
            self._checkpoints.append(vars(self).copy())


class ResidualOnTrajectory(OnTrajectory):
    """Like otl, with one perturbation a step, compared with the last: cheaper, but noisier."""

    paired = rivals_surrogates = False

    def branches(self, theta: Tensor, shift: Tensor, start: int | None) -> list[Query]:
        designs = self.space.project(torch.stack([theta + shift, theta]))  # (16), (10)
        return [Query(design, rounds=1, start=start) for design in designs]

    def learn(self, results: Sequence[QueryResult]) -> None:
        perturbed, centre = results
        self.observe(centre.query.design, centre.loss, rounds=1)
        self.descend_residual(perturbed)

    def tell(self, results: Sequence[QueryResult]) -> None:
        if results[-1].query.start is None:
            self._previous = None  # It belongs to another trajectory.
        super().tell(results)
