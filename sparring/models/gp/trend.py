"""A Matérn kernel on top of a trend: a smooth main effect of each feature, and one that all share.

A few dozen rows cannot fill ten dimensions, but they can show what each input does by itself. And
where inputs are of one kind, such as the stocks of ten products, each row shows the shared effect
ten times over. The evidence decides how much of each part there is.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from sparring.models.gp.kernel import NOISE, Kernel, normal_prior

DEGREE = 8
"""An effect is a sum of Chebyshev polynomials, up to this degree."""
SPAN = 0.95
"""The part of their domain that a feature covers: at its very ends they turn too fast."""

# The prior is normal. It is on the logarithms of the effects' variances, which scatter about a
# common level, and on the power of the degree by which the terms beyond the quadratic fade.
OWN, LEVEL_SD, SCATTER_SD = 0.5, 1.5, 0.7
SHARED, SHARED_SD = 0.1, 2.0
FADING, FADING_SD = 1.5, 0.7
RISE = 2.5
"""In standard deviations times √f: how far the bowl rises from a feature's middle to its end."""


@dataclass(frozen=True)
class TrendKernel(Kernel):
    """Its `logs` hold f own variances, the shared one and the fading, and then the Matérn's."""

    @classmethod
    def typical(cls, x: Tensor, noise: float = NOISE) -> Self:
        runs, _, f = x.shape
        trend = x.new_tensor([math.log(OWN / f)] * f + [math.log(SHARED / f), FADING])
        return cls(torch.cat([trend.expand(runs, -1), Kernel.typical(x, noise).logs], dim=1))

    @property
    def lengthscales(self) -> Tensor:
        return self._matern.lengthscales

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.baddbmm(self._matern(a, b), self._terms(a).mT, self._terms(b))

    def variance(self, x: Tensor) -> Tensor:
        return self.signal[:, None] + self._terms(x).square().sum(1)

    def pull_back(self, x: Tensor, weights: Tensor) -> Tensor:
        terms = self._terms(x)
        slopes = (terms * (terms @ weights)).sum(2).unflatten(1, (DEGREE, -1))
        fading = -slopes.sum(2) @ self._log_degrees[:, None]
        return torch.cat([slopes.sum(1), fading, self._matern.pull_back(x, weights)], dim=1)

    def log_prior(self) -> tuple[Tensor, Tensor]:
        f = self._trend.shape[1] - 2
        offset = self._trend - self.typical(self.logs[:, None, :f])._trend
        own, gradient = normal_prior(offset, LEVEL_SD, SCATTER_SD, (SHARED_SD, FADING_SD))
        density, rest = self._matern.log_prior()
        return density + own, torch.cat([gradient, rest], dim=1)

    def bounded(self) -> Self:
        variances, fading = self._trend[:, :-1].clamp(-12, 2), self._trend[:, -1:].clamp(0, 8)
        return type(self)(torch.cat([variances, fading, self._matern.bounded().logs], dim=1))

    @property
    def _trend(self) -> Tensor:
        return self.logs.chunk(2, dim=1)[0]

    @cached_property
    def _matern(self) -> Kernel:
        return Kernel(self.logs.chunk(2, dim=1)[1])

    @cached_property
    def _log_degrees(self) -> Tensor:
        return self.logs.new_tensor([math.log(max(k / 2, 1)) for k in range(1, DEGREE + 1)])

    @cached_property
    def _amplitudes(self) -> Tensor:
        """`runs × degree × (f + 1) × 1`: the standard deviation of each term's coefficient."""
        variances, fading = self._trend[:, None, :-1], self._trend[:, None, -1:]
        return ((variances - fading * self._log_degrees[:, None]) / 2).exp()[..., None]

    @cached_property
    def _expanded(self) -> WeakIdKeyDictionary:
        """The terms of the features still in use. A posterior asks for its own at every call."""
        return WeakIdKeyDictionary()

    def _terms(self, x: Tensor) -> Tensor:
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


class BowlKernel(TrendKernel):
    """For a loss, which is expected to curve upwards along every input.

    A few rows show slopes but not curvature, and without this they would lead to the corners. The
    trend's own terms move the bottom of the bowl anywhere, or flatten it, as the rows demand.
    """

    def mean(self, x: Tensor) -> Tensor:
        return (2 * x - 1).square().sum(2) * (RISE / math.sqrt(x.shape[2]))
