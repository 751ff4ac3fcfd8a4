"""A genetic algorithm on DEAP's operators, with the settings of Zhang et al. (2025), section B.1.

It is steady-state: the population is the archive's best ten at every moment, so it inherits
whatever an earlier algorithm found and never waits for a generation to finish.
"""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from deap import tools

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.elite import elite
from sparring.algorithms.population.nsga import Population
from sparring.algorithms.protocol import BatchAlgorithm, Problem

Genes = list[float]


@dataclass(frozen=True)
class GASettings:
    population: int = 10
    tournament: int = 2
    crossover_rate: float = 0.7
    mutation_rate: float = 0.2
    mutation_step: float = 0.1


class Individual(NamedTuple):
    genes: Genes
    fitness: float


class GeneticAlgorithm(BatchAlgorithm):
    """A genetic algorithm that crosses and mutates the best designs so far; it fits no model."""

    settings = GASettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        goals, size = problem.goals, self.settings.population
        self._population = Population(goals, self.space, archive, size) if goals.all[1:] else None

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        archive, size = self.archive, self.settings.population
        if self._population:
            archive = archive.with_losses(self._population.ranks())
        designs, losses = elite(self.space, archive, size)
        with _global_random_from(rng):
            broods = list(map(self._breed, designs.tolist(), losses.tolist()))
        children = self.space.project(designs.new_tensor(broods))
        alive = losses.isfinite().sum(1)
        founding = (alive < 2) | (alive + len(pending) < self.settings.population)
        if founding.any():
            founders = self.space.sample(children.shape[:2], rng)
            children = torch.where(founding[:, None, None], founders, children)
        return [self.filter.pick(children, rng, pending)]

    def _breed(self, designs: list[Genes], losses: list[float]) -> list[Genes]:
        """Two children of one run's population."""
        settings = self.settings
        everyone = [Individual(genes, -loss) for genes, loss in zip(designs, losses, strict=True)]
        population = [one for one in everyone if math.isfinite(one.fitness)] or everyone
        children = [[*one.genes] for one in tools.selTournament(population, 2, settings.tournament)]
        if random.random() < settings.crossover_rate:
            tools.cxUniform(*children, indpb=0.5)
        # A step shorter than the gap between an input's values would be rounded away.
        steps = [max(settings.mutation_step, 1 / n if n else 0) for n in self.space.levels]
        for child in children:
            tools.mutGaussian(child, mu=0, sigma=steps, indpb=settings.mutation_rate)
        return children


@contextmanager
def _global_random_from(rng: torch.Generator) -> Iterator[None]:
    """DEAP draws from the global `random`: lend it a stream, and put back what it had."""
    state = random.getstate()
    random.seed(int(torch.randint(2**62, (), generator=rng, device=rng.device)))
    try:
        yield
    finally:
        random.setstate(state)
