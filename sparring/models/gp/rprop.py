"""Resilient gradient ascent (iRprop⁻; Igel and Hüsken, 2000).

Every coordinate has its own step, so the runs of a batch never affect each other, and only the
gradient's sign is used, so there is no learning rate to fit to a problem's scale.
"""

from collections.abc import Callable

import torch
from torch import Tensor

GROW, SHRINK, LONGEST_STEP = 1.2, 0.5, 1.0


def ascend(
    gradient: Callable[[Tensor], Tensor],
    start: Tensor,
    project: Callable[[Tensor], Tensor],
    steps: int,
    first_step: float,
) -> Tensor:
    """Climb from `start`, staying where `project` allows. A NaN gradient moves nothing."""
    point = start
    step = torch.full_like(start, first_step)
    previous = torch.zeros_like(start)
    for _ in range(steps):
        direction = gradient(point).nan_to_num().sign()
        agreement = direction * previous
        step = torch.where(agreement > 0, (GROW * step).clamp_max(LONGEST_STEP), step)
        step = torch.where(agreement < 0, SHRINK * step, step)
        previous = direction.masked_fill(agreement < 0, 0)
        point = project(point + step * previous)
    return point
