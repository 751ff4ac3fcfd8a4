"""Pure random search, the baseline of every race."""

from collections.abc import Sequence

import torch

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.candidates import CandidateFilter
from sparring.algorithms.protocol import BatchAlgorithm, Problem

DRAWS = 4
"""Spare draws stand in for a first one that the filter rejects."""


class RandomSearch(BatchAlgorithm):
    """Random search: uniform draws from the whole space, whatever the losses so far."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.filter = CandidateFilter(problem, archive)

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        draws = self.space.sample((self.archive.runs, DRAWS), rng)
        return [self.filter.pick(draws, rng, pending)]
