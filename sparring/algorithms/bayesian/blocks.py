"""Block coordinate search: move a block at a time, then combine the moves that helped.

Where an acquisition is nearly a sum over blocks, one round improves every block at once.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.bayesian.maximise import shortest_steps
from sparring.algorithms.bayesian.settings import BlockSearch
from sparring.algorithms.candidates import Acquisition
from sparring.models.gp.subset import take
from sparring.study.space.cube import Space


def block_search(
    acquisition: Acquisition,
    space: Space,
    anchors: Tensor,
    blocks: Sequence[Sequence[int]],
    settings: BlockSearch,
    rng: torch.Generator,
) -> Tensor:
    """Feasible designs `runs × m × d`, best first, from `anchors` (`runs × k × d`)."""
    masks = anchors.new_tensor([[at in block for at in range(space.d)] for block in blocks])
    starts = torch.cat([anchors, space.sample((len(anchors), settings.anywhere), rng)], dim=1)
    values, rows = acquisition(starts).topk(settings.climbers)
    designs, values = take(starts, rows)[:, :, None], values[..., None]

    def measured(designs: Tensor) -> tuple[Tensor, Tensor]:
        designs = space.project(designs)
        return designs, acquisition(designs.flatten(1, 2)).view(designs.shape[:3])

    for reach in settings.reaches:  # designs are runs × climbers × tries × d
        value, best = values.max(2, keepdim=True)
        centre = designs.take_along_dim(best[..., None], 2)
        steps = _steps(space, centre, masks, reach, settings, rng)
        moved, gains = measured(centre + steps)
        joined, together = measured(centre + _combined(steps, gains - value, settings.combined))
        designs = torch.cat([centre, moved, joined], dim=2)
        values = torch.cat([value, gains, together], dim=2)
    return take(designs.flatten(1, 2), values.flatten(1).topk(8).indices)


def _steps(
    space: Space,
    centre: Tensor,
    masks: Tensor,
    reach: float,
    settings: BlockSearch,
    rng: torch.Generator,
) -> Tensor:
    """Random steps within a block or two, from a twentieth of `reach` up to it."""
    shape = *centre.shape[:2], settings.moves
    first, second, paired, length = space.uniform((4, *shape), rng)
    other = masks[(second * len(masks)).long()] * (paired < settings.paired)[..., None]
    mask = masks[(first * len(masks)).long()].maximum(other)
    lengths = (reach * 0.05**length)[..., None].maximum(centre.new_tensor(shortest_steps(space)))
    return mask * lengths * space.normal(mask.shape, rng)


def _combined(steps: Tensor, gains: Tensor, counts: Sequence[int]) -> Tensor:
    """The best few `… × moves × d` steps together. A coordinate follows the best to move it."""
    gains, order = gains.topk(max(counts))
    steps = steps.take_along_dim(order[..., None], -2) * (gains > 0)[..., None]
    first = (steps != 0).cumsum(-2) == 1
    return torch.stack([(steps * first)[..., :count, :].sum(-2) for count in counts], dim=-2)
