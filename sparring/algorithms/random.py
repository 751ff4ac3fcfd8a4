"""Random search: the baseline that everything else has to beat."""

from collections.abc import Sequence

import torch

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.protocol import Algorithm, Problem
from sparring.algorithms.screen import Screen

DRAWS = 4
"""Spare draws stand in for a first one that the screen turns down."""


class RandomSearch(Algorithm):
    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._screen = Screen(problem, archive)

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        draws = self.space.sample((self.archive.runs, DRAWS), rng)
        return [self._screen.pick(draws, rng, pending)]
