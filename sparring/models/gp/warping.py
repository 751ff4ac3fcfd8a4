"""A Gaussian process on warped values (Snelson et al., 2003), with the warp chosen by the evidence.

Costs are often skewed: a few bad designs hold nearly all the variance, and the differences among
good ones pass for noise. A logarithm mends that, but harms values that are not skewed.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.fit import GP, FitSettings, tuned, usable
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.scaling import Scaling, standardise, winsorise
from sparring.models.gp.subset import choose_rows, take
from sparring.models.gp.trend import TrendKernel


@dataclass(frozen=True)
class Warp(Scaling):
    """A logarithm above the lowest value and its tangent below, and then a standardisation."""

    lowest: Tensor
    """`runs × 1`."""
    rate: Tensor
    """`runs × 1`: the bend, for each unit of the values."""

    @classmethod
    def bent(cls, y: Tensor, bend: Tensor) -> Self:
        """For `runs × n`, ignoring NaN, with a bend `runs × 1`."""
        lowest = y.nan_to_num(torch.inf).amin(1, keepdim=True).nan_to_num(0, 0)
        excess = y - lowest
        typical = excess.masked_fill(excess == 0, torch.nan).nanmedian(1, keepdim=True).values
        rate = bend / typical.nan_to_num(1)
        plain = Scaling.of((rate * excess).log1p())
        return cls(plain.centre, plain.spread, lowest, rate)

    def apply(self, y: Tensor) -> Tensor:
        u = self.rate * (y - self.lowest)
        return super().apply(u.relu().log1p() + u.clamp_max(0))

    def restore(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The median in the values' own units, and the variance to first order."""
        z, variance = super().restore(mean, variance)
        u = z.relu().expm1() + z.clamp_max(0)
        return self.lowest + u / self.rate, variance * ((1 + u.relu()) / self.rate).square()

    def slope(self, y: Tensor) -> Tensor:
        return self.rate / (self.spread * (1 + (self.rate * (y - self.lowest)).relu()))


def fit_warped(
    x: Tensor,
    y: Tensor,
    settings: FitSettings,
    start: Kernel | None = None,
) -> GP:
    """As `fit_gp`, but with a `TrendKernel`, and a `Warp` for its scaling."""
    x, values = usable(x, y)
    rows = choose_rows(x, values, settings.rows)
    chosen, values = take(x, rows), values.gather(1, rows).double()
    values = winsorise(values).masked_fill(standardise(values)[1].isnan(), torch.nan)
    few = choose_rows(chosen, values, settings.tuning_rows)
    kernel, bend = _tune(take(chosen, few), values.gather(1, few), settings, start)
    warp = Warp.bent(values, bend)
    return GP(Posterior.of(kernel, chosen, warp.apply(values).to(x.dtype)), warp, x, rows, y.dtype)


def _tune(
    x: Tensor, y: Tensor, settings: FitSettings, start: Kernel | None
) -> tuple[Kernel, Tensor]:
    """The kernel and the bend `runs × 1`. Each step of the climb takes the likeliest warp."""
    runs, prior = len(y), settings.hyperprior
    starts = (
        [start] if start else [TrendKernel.typical(x, noise, prior) for noise in settings.starts]
    )
    x, y, bends = x.repeat(len(starts), 1, 1), y.repeat(len(starts), 1), y.new_tensor(prior.bends)
    copies = y.repeat_interleave(len(bends), dim=0)
    warps = Warp.bent(copies, bends.repeat(len(y))[:, None])
    warped = warps.apply(copies).to(x.dtype).unflatten(0, (len(y), -1))
    jacobians = warps.slope(copies).log().nansum(1).view(len(y), -1)
    jacobians = (jacobians - jacobians[:, :1]).to(x.dtype)

    def likeliest(kernel: Kernel) -> tuple[Posterior, Tensor]:
        posterior = Posterior.of(kernel, x, warped[:, 0])
        choice = (posterior.profile_likelihood(warped) + jacobians).argmax(1, keepdim=True)
        return posterior.given(take(warped, choice)[:, 0]), choice

    kernel: Kernel = TrendKernel(torch.cat([each.logs for each in starts]), hyperprior=prior)
    kernel = tuned(kernel, lambda each: likeliest(each)[0], settings.steps, warm=bool(start))
    posterior, choice = likeliest(kernel)
    evidence = (posterior.log_evidence() + jacobians.gather(1, choice)[:, 0]).nan_to_num(-torch.inf)
    winner = evidence.view(-1, runs).argmax(0) * runs + torch.arange(runs, device=x.device)
    return replace(kernel, logs=kernel.logs[winner]), bends[choice[winner]]
