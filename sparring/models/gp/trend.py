"""A Matérn kernel on top of a trend: a smooth main effect of each feature, and one that all share.

A few dozen rows cannot fill ten dimensions, but they can show what each input does by itself. And
where inputs are of one kind, such as the stocks of ten products, each row shows the shared effect
ten times over. The evidence decides how much of each part there is.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from sparring.models.gp.kernel import HYPERPRIOR, Hyperprior, Kernel, normal_prior

DEGREE = 8
"""An effect is a sum of Chebyshev polynomials, up to this degree."""
SPAN = 0.95
"""The part of their domain that a feature covers: at its very ends they turn too fast."""
LEVEL_SD, SCATTER_SD, SHARED_SD, FADING_SD = 1.5, 0.7, 2.0, 0.7
"""The prior's deviations: of the effects' common level, of each about that, and of the last two."""


@dataclass(frozen=True)
class TrendKernel(Kernel):
    """Its `logs` hold f own variances, the shared one and the fading, and then the Matérn's."""

    @classmethod
    def typical(cls, x: Tensor, noise: float | None = None, prior: Hyperprior = HYPERPRIOR) -> Self:
        runs, _, f = x.shape
        own, shared = math.log(prior.trend / f), math.log(prior.shared / f)
        trend = x.new_tensor([own] * f + [shared, prior.fading]).expand(runs, -1)
        return cls(torch.cat([trend, Kernel.typical(x, noise, prior).logs], 1), hyperprior=prior)

    @property
    def lengthscales(self) -> Tensor:
        return self._matern.lengthscales

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.baddbmm(self._matern(a, b), self.basis(a).mT, self.basis(b))

    def mean(self, x: Tensor) -> Tensor | float:
        """A bowl, for a loss. A few rows show slopes but no curvature, and so lead to the corners.

        The trend's own terms move the bottom of the bowl anywhere, or flatten it, as rows demand.
        """
        rise = self.hyperprior.bowl / math.sqrt(x.shape[2])
        return rise and rise * (2 * x - 1).square().sum(2)

    def variance(self, x: Tensor) -> Tensor:
        return self.signal[:, None] + self.basis(x).square().sum(1)

    def pull_back(self, x: Tensor, weights: Tensor) -> Tensor:
        terms = self.basis(x)[:, : DEGREE * (x.shape[2] + 1)]  # Any others have no parameter.
        slopes = (terms * (terms @ weights)).sum(2).unflatten(1, (DEGREE, -1))
        fading = -slopes.sum(2) @ self._log_degrees[:, None]
        return torch.cat([slopes.sum(1), fading, self._matern.pull_back(x, weights)], dim=1)

    def log_prior(self) -> tuple[Tensor, Tensor]:
        f = self._trend.shape[1] - 2
        offset = (
            self._trend - TrendKernel.typical(self.logs[:, None, :f], prior=self.hyperprior)._trend
        )
        own, gradient = normal_prior(offset, LEVEL_SD, SCATTER_SD, (SHARED_SD, FADING_SD))
        density, rest = self._matern.log_prior()
        return density + own, torch.cat([gradient, rest], dim=1)

    def bounded(self) -> Self:
        variances, fading = self._trend[:, :-1].clamp(-12, 2), self._trend[:, -1:].clamp(0, 8)
        return replace(self, logs=torch.cat([variances, fading, self._matern.bounded().logs], 1))

    @property
    def _trend(self) -> Tensor:
        return self.logs.chunk(2, dim=1)[0]

    @cached_property
    def _matern(self) -> Kernel:
        return Kernel(self.logs.chunk(2, dim=1)[1], hyperprior=self.hyperprior)

    @cached_property
    def _log_degrees(self) -> Tensor:
        return self.logs.new_tensor([math.log(max(k / 2, 1)) for k in range(1, DEGREE + 1)])

    @cached_property
    def _amplitudes(self) -> Tensor:
        """`runs × degree × (f + 1) × 1`: the standard deviation of each term's coefficient."""
        variances, fading = self._trend[:, None, :-1], self._trend[:, None, -1:]
        logs = variances - fading * self._log_degrees[:, None]
        logs[:, 0, :-1] += math.log(self.hyperprior.slope)
        return (logs / 2).exp()[..., None]

    @cached_property
    def _expanded(self) -> WeakIdKeyDictionary:
        """The terms of the features still in use. A posterior asks for its own at every call."""
        return WeakIdKeyDictionary()

    def basis(self, x: Tensor) -> Tensor:
        """`runs × degree · (f + 1) × n`, whose inner products are the trend's covariance."""
        if x not in self._expanded:
            self._expanded[x] = self._expand(x)
        return self._expanded[x]

    def _expand(self, x: Tensor) -> Tensor:
        u = (2 * SPAN * x.mT.contiguous() - SPAN).clamp(-1, 1)
        twice, polynomials = 2 * u, [torch.ones_like(u), u]
        while len(polynomials) <= DEGREE:
            polynomials.append(twice * polynomials[-1] - polynomials[-2])
        own = torch.stack(polynomials[1:], dim=1)
        return (torch.cat([own, own.sum(2, keepdim=True)], dim=2) * self._amplitudes).flatten(1, 2)
