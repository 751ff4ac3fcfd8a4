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
STEP, SLOWING = 0.2, 0.6
"""ηₖ = STEP / k^SLOWING. Averaged iterates can afford long steps (Polyak and Juditsky, 1992)."""


class LookaheadOnTrajectory(OnTrajectory):
    """Like otl, but follows each trial for as long as the chain remembers, so sees slow effects."""

    recency = 3

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.memory = Memory(*archive.y.new_zeros(2, archive.runs))
        self._average = self.theta
        self._probed: list[Tensor] = []
        """The unit directions of the steps in this sweep of d."""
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
    def pace(self) -> float:
        return float(STEP / self.iteration**SLOWING)

    @property
    def answer(self) -> Tensor:
        """With so few steps the last one is still long, and an average is far less noisy."""
        return self._average

    def direction(self, rng: torch.Generator) -> Tensor:
        """Of length 1, and at right angles to the rest of its sweep, so that no step is wasted."""
        direction = super().direction(rng)
        for probed in self._probed:
            direction = direction - probed * (direction * probed).sum(dim=1, keepdim=True)
        return normalize(direction, dim=1)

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
        span = plus.query.design - minus.query.design
        self.descend(span, *settled.nanmean(dim=2))
        swept = self.iteration % self.space.d == 0
        self._probed = [] if swept else [*self._probed, normalize(span, dim=1)]
        self._average = self._average.lerp(super().answer, self.weight)
