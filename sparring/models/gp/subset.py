"""The subset-of-data approximation, which bounds the cost of a Gaussian process."""

import math

import torch
from torch import Tensor

GOLDEN = (math.sqrt(5) - 1) / 2


def choose_rows(x: Tensor, y: Tensor, limit: int) -> Tensor:
    """Indices `runs × min(n, limit)` into `x` (`runs × n × f`) and `y` (`runs × n`).

    A search needs the lowest values, detail around the lowest, and its latest findings. The rest
    are spread evenly, which keeps the whole landscape in view. NaN rows come last.
    """
    runs, n = y.shape
    index = torch.arange(n, device=y.device)
    if n <= limit:
        return index.expand(runs, n)
    ignored = y.isnan()
    lowest = y.masked_fill(ignored, torch.inf).topk(limit // 8, largest=False).indices
    distance = torch.cdist(take(x, lowest[:, :1]), x)[:, 0].masked_fill(ignored, torch.inf)
    nearest = distance.topk(limit // 4, largest=False).indices

    priority = (index * GOLDEN % 1).repeat(runs, 1)
    priority[:, -(limit // 4) :] += 1
    priority.scatter_(1, torch.cat([lowest, nearest], dim=1), 2)
    return priority.masked_fill(ignored, -1).topk(limit).indices


def take(x: Tensor, rows: Tensor) -> Tensor:
    """Each run's own rows: `runs × k × f` out of `runs × n × f`, by indices `runs × k`."""
    return x.gather(1, rows[..., None].expand(-1, -1, x.shape[-1]))
