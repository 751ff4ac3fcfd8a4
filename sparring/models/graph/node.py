"""The Gaussian process at a node of a graph, on a scale that is chosen from its values."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.fit import FitSettings, tuned
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.scaling import winsorise
from sparring.models.gp.subset import choose_rows, take
from sparring.models.gp.warping import Warp

FURTHEST = 8.0
"""In levels. A value beyond this is clamped until the next fit."""
SLOPE = 6.0
"""The prior variance of a slope across the unit cube, which is √12 levels of a parent wide."""


@dataclass(frozen=True)
class SlopedKernel(Kernel):
    """A Matérn kernel, plus a plane over the parents that are internals.

    A search takes those beyond all values that were seen, where a Matérn falls back to its mean.
    """

    slopes: Tensor | float = 0.0
    """`runs × 1 × f`: their prior variances."""

    @classmethod
    def along(cls, sloped: Tensor, x: Tensor) -> Kernel:
        """The prior's centre for `runs × n × f`, of whose features `runs × f` have a slope."""
        plain = Kernel.typical(x)
        return cls(plain.logs, SLOPE * sloped[:, None].to(x)) if sloped.any() else plain

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.baddbmm(super().__call__(a, b), self.slopes * (a - 0.5), (b - 0.5).mT)

    def variance(self, x: Tensor) -> Tensor:
        return super().variance(x) + (self.slopes * (x - 0.5).square()).sum(2)


@dataclass(frozen=True)
class NodeGP:
    """A warped GP (Snelson et al., 2003) on all its rows. A level is a value after the warp."""

    posterior: Posterior
    warp: Warp

    @classmethod
    def fit(cls, kernel: Kernel, x: Tensor, y: Tensor, settings: FitSettings) -> Self:
        """Fit `runs × n × f` to `runs × n`, NaN aside. The scale is chosen half-way through."""
        y = winsorise(y.double())
        rows = choose_rows(x, y, settings.tuning_rows)
        some_x, some_y = take(x, rows), y.gather(1, rows)

        def tune(kernel: Kernel, warp: Warp) -> Kernel:
            fit = partial(Posterior.of, x=some_x, y=warp.apply(some_y).to(x))
            return tuned(kernel, fit, settings.steps // 2, warm=False)

        bends = kernel.hyperprior.bends
        warps = [Warp.bent(y, torch.full_like(y[:, :1], bend)) for bend in bends]
        kernel = tune(kernel, warps[0])
        warp = Warp.bent(y, y.new_tensor(bends)[_likeliest(warps, kernel, some_x, some_y)])
        return cls(Posterior.of(tune(kernel, warp), x, warp.apply(y).to(x)), warp)

    def values(self, levels: Tensor) -> Tensor:
        """`runs × …` levels in the node's own units."""
        flat = levels.flatten(1).clamp(max=FURTHEST)
        return self.warp.restore(flat, flat.new_zeros(()))[0].view(levels.shape)

    def slope(self, levels: Tensor) -> Tensor:
        """The derivative of `values` at `runs × m` levels."""
        return 1 / self.warp.slope(self.values(levels))

    @property
    def noise_nodes(self) -> Tensor:
        """`runs × 2`: the noise at the nodes of Gauss and Hermite's rule of two points."""
        sd = self.posterior.kernel.noise.sqrt()
        return torch.stack([-sd, sd], dim=1)

    def residuals(self, count: int) -> Tensor:
        """`runs × count`: the latest rows' held-out errors, scaled to the size of the noise."""
        posterior = self.posterior
        errors = posterior.alpha / posterior.whitener.square().sum(1).sqrt()
        errors = errors[:, -count:].where(posterior.y[:, -count:].isfinite(), torch.nan)
        size = errors.square().nanmean(1, keepdim=True).sqrt()
        return (errors * posterior.kernel.noise.sqrt()[:, None] / size).nan_to_num()

    def believing(self, x: Tensor, where: Tensor) -> Self:
        """As `Posterior.believing`. The nodes of one run share a row of `where`."""
        where = where.repeat_interleave(len(x) // len(where), dim=0)
        return replace(self, posterior=self.posterior.believing(x, where))

    def extended(self, x: Tensor, y: Tensor) -> Self:
        levels = self.warp.apply(y).clamp(-FURTHEST, FURTHEST).to(x)
        return replace(self, posterior=self.posterior.extended(x, levels))

    def held_out(self, x: Tensor) -> Tensor:
        """`runs × n`: the mean level at each row of `x`, without the fit's row of that number."""
        posterior = self.posterior
        covariance = posterior.kernel(x, posterior.x)
        precision = posterior.whitener.mT @ posterior.whitener
        surprise = posterior.alpha / precision.diagonal(dim1=1, dim2=2).clamp_min(1e-12)
        mean = posterior.constant + (covariance * posterior.alpha[:, None]).sum(2)
        return mean - (covariance * precision).sum(2) * surprise


def _likeliest(warps: list[Warp], kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """`runs × 1`: the number of the warp under which each run's values are most probable."""
    levels = torch.stack([warp.apply(y) for warp in warps], dim=1).to(x)
    jacobians = torch.stack([warp.slope(y).log().nansum(1) for warp in warps], dim=1)
    likelihoods = Posterior.of(kernel, x, levels[:, 0]).profile_likelihood(levels)
    return (likelihoods + jacobians).argmax(1, keepdim=True)
