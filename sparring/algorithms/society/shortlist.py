"""From a model of the loss to the design to recommend, and those for real agents to play next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.algorithms.society.emulation import neighbours
from sparring.study.space.cube import Space

Predict = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From `m × d` designs to their expected losses, and variances within which they are rivals."""

CANDIDATES = 16
NEAR = 0.1
"""A real round comes close to a design within this root mean square distance, on the unit cube."""
SUPPORT = 4
"""The real rounds that must have come close to a design before it is recommended, unless few
have been played."""
APART = 0.04
"""The least distance between candidates. Agents can respond only to designs that differ."""


@dataclass(frozen=True)
class Shortlist:
    best: Tensor
    """`d`: the best design of those that real agents have played or come close to."""
    candidates: Tensor
    """`CANDIDATES × d`: the best of all, and then a sample of those that could rival it."""

    @classmethod
    def of(cls, space: Space, predict: Predict, played: Tensor, seed: int) -> Self:
        """`played` has the design of each real round."""
        rng, spread = space.generator(seed), space.sobol(1024, seed)
        pool = torch.cat([spread, space.project(played.unique(dim=0))])
        for _ in range(3):
            elite = pool[predict(pool)[0].argsort()[:8]]
            pool = torch.cat([pool, neighbours(space, elite, 512, rng)])
        mean, variance = predict(pool)
        nearby = support(space, pool, played)
        enough = min(max(len(played) // 16, 1), SUPPORT, int(nearby.max()))
        # Boltzmann sampling by the Gumbel trick. Each design that is drawn rules out its like.
        gumbel = -(-space.uniform(mean.shape, rng).log()).log()
        priority = (mean - mean.min()) / variance.sqrt() - gumbel
        priority[len(spread) + 512 :] = torch.inf  # The later neighbours would crowd out the rest.
        chosen = [int(mean.argmin())]
        while len(chosen) < CANDIDATES:
            priority[_distances(space, pool, pool[chosen[-1:]])[:, 0] < APART] = torch.inf
            left = bool(priority.isfinite().any())
            chosen.append(int(priority.argmin()) if left else chosen[len(chosen) // 2])
        return cls(pool[mean.masked_fill(nearby < enough, torch.inf).argmin()], pool[chosen])


def support(space: Space, designs: Tensor, played: Tensor) -> Tensor:
    """How many real rounds came close to each of `m × d` designs."""
    return (_distances(space, designs, played) < NEAR).sum(dim=1)


def _distances(space: Space, designs: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(space.features(designs), space.features(others)) / space.d**0.5
