"""Block coordinate search: move a block at a time, then combine the moves that helped.

Where an acquisition is nearly a sum over blocks, one round improves every block at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.bayesian.maximise import Acquisition
from sparring.gp.subset import take
from sparring.study.space.cube import Space

COMBINED = (2, 3, 4, 6, 9, 14)
"""How many of the best moves are tried together."""
PAIRED = 0.3
"""The share of moves that take a second block along, as a binding constraint demands."""


@dataclass(frozen=True)
class BlockSearch:
    """How many designs to look at."""

    anywhere: int
    """Starting points from the whole space."""
    climbers: int
    moves: int
    """For each climber, in each round."""
    reaches: tuple[float, ...]
    """The longest typical step of each round."""


THOROUGH = BlockSearch(anywhere=64, climbers=3, moves=64, reaches=(0.6, 0.4, 0.2, 0.1, 0.05))
QUICK = BlockSearch(anywhere=2, climbers=1, moves=32, reaches=(0.4,))


def block_search(
    acquisition: Acquisition,
    space: Space,
    anchors: Tensor,
    blocks: Sequence[Sequence[int]],
    search: BlockSearch,
    rng: torch.Generator,
) -> Tensor:
    """Feasible designs `runs × m × d`, best first, from `anchors` (`runs × k × d`)."""
    masks = anchors.new_tensor([[at in block for at in range(space.d)] for block in blocks])
    starts = torch.cat([anchors, space.sample((len(anchors), search.anywhere), rng)], dim=1)
    values, rows = acquisition(starts).topk(search.climbers)
    designs, values = take(starts, rows)[:, :, None], values[..., None]

    def measured(designs: Tensor) -> tuple[Tensor, Tensor]:
        designs = space.project(designs)
        return designs, acquisition(designs.flatten(1, 2)).view(designs.shape[:3])

    for reach in search.reaches:  # designs are runs × climbers × tries × d
        value, best = values.max(2, keepdim=True)
        centre = designs.take_along_dim(best[..., None], 2)
        steps = _steps(space, centre, masks, search.moves, reach, rng)
        moved, gains = measured(centre + steps)
        joined, together = measured(centre + _combined(steps, gains - value))
        designs = torch.cat([centre, moved, joined], dim=2)
        values = torch.cat([value, gains, together], dim=2)
    return take(designs.flatten(1, 2), values.flatten(1).topk(8).indices)


def _steps(
    space: Space, centre: Tensor, masks: Tensor, count: int, reach: float, rng: torch.Generator
) -> Tensor:
    """Random steps within a block or two, from a twentieth of `reach` up to it."""
    shape = *centre.shape[:2], count
    first, second, paired, length = space.uniform((4, *shape), rng)
    mask = masks[(first * len(masks)).long()]
    mask = mask.maximum(masks[(second * len(masks)).long()] * (paired < PAIRED)[..., None])
    shortest = [
        0.5 if choices else 0.7 / levels if levels else 0
        for levels, choices in zip(space.levels, space.choices, strict=True)
    ]
    lengths = (reach * 0.05**length)[..., None].maximum(centre.new_tensor(shortest))
    return mask * lengths * space.normal(mask.shape, rng)


def _combined(steps: Tensor, gains: Tensor) -> Tensor:
    """The best few `… × moves × d` steps together. A coordinate follows the best to move it."""
    gains, order = gains.topk(max(COMBINED))
    steps = steps.take_along_dim(order[..., None], -2) * (gains > 0)[..., None]
    first = (steps != 0).cumsum(-2) == 1
    return (steps * first).cumsum(-2)[..., [count - 1 for count in COMBINED], :]
