"""A population in the order of NSGA-II (Deb et al., 2002), for the genetic algorithm."""

from math import isnan
from typing import NamedTuple

import torch
from deap import base, tools
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.elite import eligible
from sparring.study.goals import Goals
from sparring.study.space.cube import Space


class Ranked(NamedTuple):
    row: int
    fitness: base.Fitness


class Population:
    """The best `size` rows of each run. Each new row competes with the survivors alone."""

    def __init__(self, goals: Goals, space: Space, archive: Archive, size: int) -> None:
        self._goals, self._space, self._archive, self._size = goals, space, archive, size
        self._fitness = type(
            "Losses", (base.Fitness,), {"weights": (-1.0,) * len(goals.objectives)}
        )
        self._survivors: list[list[Ranked]] = [[] for _ in range(archive.runs)]
        self._first, self._seen = len(archive), 0

    def ranks(self) -> Tensor:
        """`runs × n` places, and NaN outside the population.

        Rows that met the limits come first, by front and then by crowding; then the nearest.
        """
        values, count = (
            self._goals.values(self._archive.outcomes.double()),
            len(self._goals.objectives),
        )
        allowed = eligible(self._space, self._archive) & values.isfinite().all(2)
        excess = values[..., count:].relu().nan_to_num()
        violation = (excess / excess.sum(1, keepdim=True)).nansum(2)
        losses = values[..., :count].where((allowed & (violation == 0))[..., None], torch.nan)
        while self._seen < len(self._archive):
            self._admit(losses[:, self._seen : max(self._seen + 1, self._first)])
        places = (self._size + violation).where(allowed & (violation > 0), torch.nan).tolist()
        for own, survivors in zip(places, self._survivors, strict=True):
            for place, each in enumerate(survivors):
                own[each.row] = place
        return values.new_tensor(places).view(allowed.shape)

    def _admit(self, losses: Tensor) -> None:
        """The next rows, `runs × j × objectives`. NaN marks one that cannot join."""
        for survivors, rows in zip(self._survivors, losses.tolist(), strict=True):
            numbered = enumerate(rows, start=self._seen)
            new = [Ranked(row, self._fitness(loss)) for row, loss in numbered if not isnan(loss[0])]
            if new and losses.shape[2] == 1:
                survivors[:] = tools.selBest(survivors + new, self._size)
            elif new:
                survivors[:] = tools.selNSGA2(survivors + new, self._size, nd="log")
        self._seen += losses.shape[1]
