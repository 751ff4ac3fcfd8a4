"""On-trajectory learning that waits for the whole effect of a perturbation.

Wang and Zhang's Algorithm 1 compares its branches after one round, so where the chain has memory
it settles on the wrong design. Here each branch is followed until the chain has forgotten where it
began, and only the second half of the two is compared.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from sparring.algorithms.archive import Archive, Query, Result
from sparring.algorithms.memory import Memory
from sparring.algorithms.otl import OnTrajectory
from sparring.algorithms.protocol import Problem

MEMORIES = 6
"""The horizon, in memories. Its second half then misses about 2% of a geometric effect."""
OPENING = 8
"""A horizon that is always affordable, and is used until some memory has been measured."""
RECALLED = 32
"""How many of the archive's paths, the longest, give the first measure of the memory."""
PERSISTENT = 0.8
"""Steps keep to one way if the moving average of their directions is this long."""
AVERAGING = 3
"""Iterate k weighs about k to this power in the answer (Shamir and Zhang, 2013)."""


class LookaheadOnTrajectory(OnTrajectory):
    """Like otl, but follows each trial for as long as the chain remembers, so sees slow effects."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.memory = Memory(*archive.y.new_zeros(2, archive.runs))
        self._average = self.theta
        self._heading = torch.zeros_like(self.theta)
        for result in sorted(archive.results, key=lambda result: result.cost)[-RECALLED:]:
            self.memory.add(result.losses)

    @property
    def horizon(self) -> int:
        """It grows no faster than the root of what is spent, which leaves room for many steps."""
        wanted = round(MEMORIES * self.memory.rounds) if self.memory.paths else OPENING
        return min(wanted, max(OPENING, math.isqrt(self.archive.spent // 2)))

    @property
    def radius(self) -> Tensor:
        """Narrower near a bound, where a clipped pair would measure the slope somewhere else."""
        radius, room = super().radius, torch.minimum(self.theta, 1 - self.theta)
        if not self.problem.coupled:
            return radius
        return (room / 2).clamp(radius / (1 + self.iteration) ** 0.5, radius).maximum(self.bins)

    @property
    def answer(self) -> Tensor:
        """With so few steps the last one is still long, and an average is far less noisy."""
        return self._average

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        """The trajectory goes on from the end of a branch, so no round is spent on θ itself."""
        plus, minus = self.space.project(torch.stack([theta + shift, theta - shift]))
        rounds, start = self.horizon, self.archive.latest
        return [Query(plus, rounds, start), Query(minus, rounds, start, twin=True)]

    def tell(self, results: Sequence[Result]) -> None:
        plus, minus = results
        self.memory.add(plus.losses - minus.losses)
        settled = torch.stack([plus.losses, minus.losses])[..., plus.cost // 2 :]
        middle = (plus.query.design + minus.query.design) / 2
        self.observe(middle, settled.nanmean(dim=(0, 2)), plus.cost)
        before = self.theta
        self.descend(plus.query.design - minus.query.design, *settled.nanmean(dim=2))
        self._hasten(self.theta - before)
        weight = (AVERAGING + 1) / (AVERAGING + self.iteration)
        self._average = self._average.lerp(super().answer, weight)

    def _hasten(self, step: Tensor) -> None:
        """Steps that keep to one way are too short, so forget the steep slopes behind that."""
        self._heading = self._heading.lerp(normalize(step, dim=1, eps=1e-30), 0.1)
        self.squared_slopes[self._heading.norm(dim=1) > PERSISTENT] /= 2
