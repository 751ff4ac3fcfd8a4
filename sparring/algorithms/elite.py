"""The best designs in an archive that may be recommended, or bred from."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sparring.algorithms.archive import Archive
from sparring.models.gp.subset import take
from sparring.study.space.cube import Space


def eligible(space: Space, archive: Archive) -> Tensor:
    """`runs × n`: whether a row succeeded, and lies inside today's space."""
    return archive.y.isfinite() & space.contains(archive.x)


def elite(space: Space, archive: Archive, size: int) -> tuple[Tensor, Tensor]:
    """Designs `runs × size × d` and their losses, lowest first. An empty place has loss +inf."""
    missing = max(0, size - len(archive))
    losses = archive.y.masked_fill(~eligible(space, archive), torch.inf)
    losses, rows = pad(losses, (0, missing), value=torch.inf).topk(size, largest=False)
    designs = pad(archive.x, (0, 0, 0, missing)) if missing else archive.x
    return take(designs, rows).masked_fill(losses.isinf()[..., None], 0.5), losses
