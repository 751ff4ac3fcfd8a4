"""How the level of a rate or a count gives its mean, and what one result says of that level."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from sparring.models.gp.scaling import Scaling

NEVER = 0.01
"""A limit that allows no failure at all is read as this rate."""
POISSON_ROWS = 4
"""The belief that counts vary as much as Poisson's is worth so many rows."""


@dataclass(frozen=True)
class Link(Scaling, ABC):
    """A goal's value is `centre` plus `spread` times a number of events. All is `runs × n`."""

    def events(self, y: Tensor) -> Tensor:
        return Scaling.apply(self, y).round()

    def holds(self, y: Tensor) -> Tensor:
        """Whether each value is one that the link allows, or is missing."""
        return y.isnan() | ((Scaling.apply(self, y) - self.events(y)).abs() < 1e-6)

    @abstractmethod
    def noise(self, events: Tensor) -> Tensor:
        """`runs × 1`: the variance of a Gaussian row that tells as much as a typical result."""

    @abstractmethod
    def start(self, events: Tensor) -> Tensor:
        """A rough level for each result."""

    @abstractmethod
    def sites(
        self, events: Tensor, levels: Tensor, precisions: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Better levels and precisions for the results' Gaussian sites, given their posterior."""


@dataclass(frozen=True)
class Probit(Link):
    """An event comes with the chance Φ(level / softness). Sites are by expectation propagation."""

    softness: float

    def apply(self, y: Tensor) -> Tensor:
        rate = super().apply(y)
        return self.softness * ndtri(rate.masked_fill(rate == 0, NEVER).clamp(1e-12, 1 - 1e-12))

    def restore(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The median, and the square of half the range of one standard deviation either way."""
        low, median, high = (
            ndtr((mean + side * variance.sqrt()) / self.softness) for side in (-1, 0, 1)
        )
        return super().restore(median, ((high - low) / 2).square())

    def events(self, y: Tensor) -> Tensor:
        return (y - self.centre).sign().where(y.isfinite(), torch.nan).abs()

    def noise(self, events: Tensor) -> Tensor:
        return torch.full_like(events[:, :1], 2 * self.softness**2)  # That at a rate of a fifth.

    def start(self, events: Tensor) -> Tensor:
        return 2 * events - 1

    def sites(
        self, events: Tensor, levels: Tensor, precisions: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Equations 3.56 to 3.59 of Rasmussen and Williams (2006)."""
        cavity = 1 / (1 / variance - precisions).clamp_min(1e-4)
        centre = cavity * (mean / variance - precisions * levels)
        signs, scale = 2 * events - 1, (self.softness**2 + cavity).sqrt()
        z = signs * centre / scale
        ratio = (-z.square() / 2 - math.log(2 * math.pi) / 2 - log_ndtr(z)).exp()
        slope, curvature = signs * ratio / scale, ratio * (z + ratio) / scale**2
        matched = (curvature / (1 - cavity * curvature)).nan_to_num().clamp(1e-4, 1e4)
        return centre + slope * (cavity + 1 / matched), matched


@dataclass(frozen=True)
class Log(Link):
    """The level is the logarithm of the mean count, whose variance is a multiple of Poisson's."""

    def apply(self, y: Tensor) -> Tensor:
        return super().apply(y).clamp_min(1e-6).log()

    def restore(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The median, and the variance to first order."""
        return super().restore(mean.exp(), (2 * mean).exp() * variance)

    def noise(self, events: Tensor) -> Tensor:
        return 1 / events.nanmean(1, keepdim=True)

    def start(self, events: Tensor) -> Tensor:
        return (events + 0.5).log()

    def sites(
        self, events: Tensor, levels: Tensor, precisions: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of the best Gaussian variational bound, with Pearson's estimate of the multiple."""
        expected = (mean + variance / 2).clamp(-9, 9).exp()
        misfit = ((events - expected).square() / expected).nansum(1, keepdim=True)
        freedom = ((1 - precisions * variance) * events.isfinite()).sum(1, keepdim=True)
        dispersion = ((misfit + POISSON_ROWS) / (freedom + POISSON_ROWS)).clamp_min(1)
        return mean + (events / expected - 1).clamp_max(20), expected / dispersion
