"""The one maximiser of cheap functions of a design: an evolution strategy on a batch of runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sparring.models.gp.subset import take
from sparring.study.space.cube import Space

Criterion = Callable[[Tensor], Tensor]
"""From designs `runs × m × d` to `runs × m`, or `runs × m × j` for several. Higher is better."""

WIDEST = 0.4
"""The reach of the first generation, on the unit cube."""


@dataclass(frozen=True)
class Effort:
    """How many designs are looked at."""

    anywhere: int
    """Drawn evenly, in the first generation."""
    nearby: int
    """Drawn around the starts, in the first generation."""
    generations: int
    """After the first."""
    brood: int
    """The size of each of those."""
    finest: float
    """The reach of the last."""
    leaders: int = 6
    """The survivors of each generation, for each criterion."""


THOROUGH = Effort(anywhere=96, nearby=160, generations=4, brood=56, finest=0.01)
HASTY = Effort(anywhere=24, nearby=40, generations=2, brood=20, finest=0.05, leaders=4)


@dataclass(frozen=True)
class Box:
    """A part of the cube for each run. Only the repair of a broken constraint leads out of it."""

    low: Tensor
    """`runs × 1 × d`."""
    high: Tensor

    @classmethod
    def around(cls, space: Space, designs: Tensor, radius: Tensor | float) -> Self:
        """It holds `runs × k × d` designs, each integer's neighbours and every choice."""
        kinds = zip(space.levels, space.choices, strict=True)
        least = designs.new_tensor([1 if choices else 1 / n if n else 0 for n, choices in kinds])
        (low, high), reach = designs.aminmax(dim=1, keepdim=True), least.clamp_min(radius)
        return cls((low - reach).clamp_min(0), (high + reach).clamp_max(1))

    def project(self, space: Space, designs: Tensor) -> Tensor:
        return space.project(designs.clamp(self.low, self.high))

    def sample(self, space: Space, count: int, rng: torch.Generator) -> Tensor:
        """`runs × count × d` feasible designs."""
        shares = space.uniform((len(self.low), count, space.d), rng)
        return space.project(self.low.lerp(self.high, shares))


def maximise(
    criterion: Criterion,
    space: Space,
    starts: Tensor,
    effort: Effort,
    rng: torch.Generator,
    box: Box | None = None,
) -> Tensor:
    """The best feasible designs that it finds from `starts`, which are `runs × k × d`.

    They are `runs × leaders · j × d`: the best by each criterion, then the second best, and so on.
    Each generation also tries the leaders' latest steps together. Where the criterion is nearly a
    sum over the inputs, that improves many of them at once.
    """

    def project(designs: Tensor) -> Tensor:
        return box.project(space, designs) if box else space.project(designs)

    def scored(designs: Tensor) -> Tensor:
        return criterion(designs).reshape(*designs.shape[:2], -1).nan_to_num(-torch.inf)

    def survivors(designs: Tensor, steps: Tensor, values: Tensor) -> list[Tensor]:
        rows = values.topk(effort.leaders, dim=1).indices.flatten(1)
        return [take(each, rows) for each in (designs, steps, values)]

    count = effort.anywhere
    anywhere = box.sample(space, count, rng) if box else space.sample((len(starts), count), rng)
    nearby = project(torch.cat([starts, around(starts, effort.nearby, WIDEST, space, rng)], dim=1))
    designs = torch.cat([anywhere, nearby], dim=1)
    leaders, steps, values = survivors(designs, torch.zeros_like(designs), scored(designs))

    criteria, children = values.shape[2], torch.arange(effort.brood, device=space.device)
    ranks = children**3 * effort.leaders // effort.brood**3  # Half descend from the very best.
    for reach in np.geomspace(WIDEST, effort.finest, effort.generations + 1)[1:]:
        parents = leaders[:, ranks * criteria + children % criteria]
        mutants = around(parents, effort.brood, reach, space, rng)
        latest = steps.unflatten(1, (-1, criteria))[:, 1:].cpu()  # CUDA adds in any order.
        sums = latest.cumsum(1).flatten(1, 2).to(steps)
        best = leaders[:, :criteria].repeat(1, effort.leaders - 1, 1)
        designs = project(torch.cat([mutants, best + sums], dim=1))
        leaders, steps, values = survivors(
            torch.cat([leaders, designs], dim=1),
            torch.cat([0 * leaders, designs - torch.cat([parents, best], dim=1)], dim=1),
            torch.cat([values, scored(designs)], dim=1),
        )
    return leaders


def around(
    centres: Tensor, count: int, radius: float, space: Space, rng: torch.Generator
) -> Tensor:
    """`runs × count × d` perturbations of `runs × k × d`, from a tenth of `radius` up to it.

    Some move every coordinate and some only a few, since in many dimensions a move of them all
    is seldom an improvement (Regis and Shoemaker, 2013).
    """
    runs, k, d = centres.shape
    centres = centres[:, torch.arange(count, device=space.device) % k]
    length, sparsity = space.uniform((2, runs, count, 1), rng)
    lots = space.uniform(centres.shape, rng)
    moved = lots <= torch.maximum(d**-sparsity, lots.amin(-1, keepdim=True))
    shortest = centres.new_tensor(shortest_steps(space))
    step = torch.maximum(radius * 0.1**length, shortest) * space.normal(centres.shape, rng)
    return centres + moved * step


def shortest_steps(space: Space) -> list[float]:
    """An integer must be able to reach its neighbour, and a choice any other."""
    kinds = zip(space.levels, space.choices, strict=True)
    return [0.5 if choices else 0.7 / levels if levels else 0 for levels, choices in kinds]
