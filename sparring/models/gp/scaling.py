"""Winsorise and standardise values, to bring them to the scale that the prior assumes."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

GROSS = 50
"""A gap this many times wider than the values before it cuts off outliers."""
ABSURD = 1000
"""An only outlier that lies this many standard deviations out is an accident."""


@dataclass(frozen=True)
class Scaling:
    """A standardisation for each run. It works in float64, whatever it is given."""

    centre: Tensor
    """`runs × 1`."""
    spread: Tensor
    """`runs × 1`; 1 where the values do not vary."""

    @classmethod
    def of(cls, y: Tensor) -> Self:
        """From `runs × n`, ignoring NaN."""
        y = y.double()
        # Averaging differences leaves a constant exactly constant.
        origin = y.nanmedian(1, keepdim=True).values
        centre = origin + (y - origin).nanmean(1, keepdim=True)
        spread = (y - centre).square().nanmean(1, keepdim=True).sqrt()
        return cls(centre.nan_to_num(), torch.where(spread > 0, spread, 1))

    def apply(self, y: Tensor) -> Tensor:
        return (y - self.centre) / self.spread

    def restore(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.centre + self.spread * mean, self.spread.square() * variance


def standardise(y: Tensor) -> tuple[Scaling, Tensor]:
    """`runs × n` winsorised and standardised, in float64. An accident becomes NaN.

    Two outliers or more are kept, as they may well be a penalty that marks a region.
    """
    winsorised = winsorise(y)
    scaling = Scaling.of(winsorised)
    excess = (y - winsorised).abs() / scaling.spread
    accident = (excess > ABSURD) & ((excess > 0).sum(1, keepdim=True) == 1)
    return scaling, scaling.apply(winsorised).masked_fill(accident, torch.nan)


def winsorise(y: Tensor) -> Tensor:
    """`runs × n` with gross outliers moved to just beyond the other values. NaN stays NaN."""
    return y.clamp(-_ceiling(-y), _ceiling(y))


def _ceiling(y: Tensor) -> Tensor:
    """`runs × 1`: a little above the first gross gap in the upper half; infinite without one."""
    ordered = y.sort(1).values  # NaN comes last
    count = y.isfinite().sum(1, keepdim=True)
    reach = ordered - ordered.gather(1, count // 4)
    gap = ordered.diff(dim=1, append=ordered[:, -1:])
    upper = torch.arange(y.shape[1], device=y.device) >= (count // 2).clamp_min(3)
    gross = upper & (reach > 0) & (gap > GROSS * reach)
    return torch.where(gross, ordered + reach / 2, torch.inf).amin(1, keepdim=True)
