"""Pure random search, the baseline of every race."""

from collections.abc import Sequence

import torch

from sparring.algorithms.archive import Query
from sparring.algorithms.protocol import BatchAlgorithm


class RandomSearch(BatchAlgorithm):
    """Random search: uniform draws from the whole space, whatever the losses so far."""

    draws = 4
    """Spare draws stand in for a first one that the filter rejects."""

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        draws = self.space.sample((self.archive.runs, self.draws), rng)
        return [self.filter.pick(draws, rng, pending)]
