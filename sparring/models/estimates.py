"""What models believe of some designs in each run: their objectives, and whether they are safe."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Estimates:
    """Means and standard errors are on the outcomes' own scales."""

    designs: Tensor
    """`runs × k × d`."""
    losses: Tensor
    """`runs × k × objectives`."""
    errors: Tensor
    excess: Tensor
    """`runs × k × limits`: by how much each mean is over its limit."""
    log_chance: Tensor
    """`runs × k`: that all the limits hold."""
    usable: Tensor
    """`runs × k`: whether a design may be an answer."""

    @property
    def chance(self) -> Tensor:
        return self.log_chance.exp()

    def take(self, rows: Tensor) -> Self:
        """Each run's own rows, by indices `runs × j`."""
        runs = torch.arange(len(rows), device=rows.device)[:, None]
        return type(self)(*(column[runs, rows] for column in vars(self).values()))

    def only(self, mask: Tensor) -> Self:
        return replace(self, usable=self.usable & mask)

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(torch.cat(pair, dim=1) for pair in pairs))
