"""Particle swarm optimisation as in Zhang et al. (2025), section B.1: five particles, in turn.

The paper gives no coefficients, so these are the constriction ones of Clerc and Kennedy (2002).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.elite import elite
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.scalarisation import SingleLoss
from sparring.models.gp.subset import take
from sparring.models.observations import joined


@dataclass(frozen=True)
class SwarmSettings:
    particles: int = 5
    inertia: float = 0.7298
    attraction: float = 1.4962


class ParticleSwarm(BatchAlgorithm):
    """A particle swarm: each particle is drawn to its own best design and to the swarm's.

    It starts at rest on the archive's best designs, and a particle without one starts at random.
    A velocity is the move that was really made, so the results alone rebuild the swarm.
    """

    settings = SwarmSettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._loss = SingleLoss(problem.goals, archive)
        self._take_elite()
        self._position = self._best.clone()
        self._velocity = torch.zeros_like(self._best)
        self._moves = 0

    @classmethod
    def enters(cls, problem: Problem) -> bool:
        """With other goals `ga` stands for the population methods, since it keeps a front."""
        return problem.goals.is_plain

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        particle = (self._moves + len(pending)) % self.settings.particles
        position = self._position[:, particle]
        leader = take(self._best, self._best_loss.argmin(1, keepdim=True))[:, 0]
        own, social = self.settings.attraction * self.space.uniform((2, *position.shape), rng)
        velocity = (
            self.settings.inertia * self._velocity[:, particle]
            + own * (self._best[:, particle] - position)
            + social * (leader - position)
        )
        design = self.space.project(position + velocity)
        unplaced = self._best_loss[:, particle, None].isinf()
        if unplaced.any():
            design = torch.where(unplaced, self.space.sample((self.archive.runs,), rng), design)
        return [self.filter.pick(design[:, None], rng, pending)]

    def tell(self, results: Sequence[QueryResult]) -> None:
        for result in results:
            self._move(self._moves % self.settings.particles, result)
            self._moves += 1
        if self._turn != self._loss.turn:
            self._take_elite()

    def _take_elite(self) -> None:
        """Share the best designs out among the particles, by the loss as it is now."""
        self._best, self._best_loss = elite(
            self.space, self._loss.scored(), self.settings.particles
        )
        self._turn = self._loss.turn

    def _move(self, particle: int, result: QueryResult) -> None:
        design, record = result.query.design, self._best_loss[:, particle]
        step = design - self._position[:, particle]
        self._velocity[:, particle] = step.masked_fill(record.isinf()[:, None], 0)
        self._position[:, particle] = design
        loss = self._loss(joined(result.loss, result.internals)[:, None])[:, 0]
        improved = loss < record
        self._best[:, particle] = torch.where(improved[:, None], design, self._best[:, particle])
        self._best_loss[:, particle] = torch.where(improved, loss, record)
