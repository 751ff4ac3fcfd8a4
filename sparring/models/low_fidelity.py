"""Low-fidelity evaluations, as a prior: surrogate agents' rollouts, or a chain's short stretches.

A goal's real mean is their model's, plus a discrepancy (Kennedy and O'Hagan, 2000). That needs no
whole evaluation, and a society's budget buys only a few.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from sparring.models.gp.kernel import HYPERPRIOR
from sparring.models.gp.scaling import Scaling
from sparring.models.observations import Column, Observations
from sparring.models.outcomes import OutcomeModel
from sparring.models.process import Moments, Process

DISCREPANCY = 0.25
"""The prior's median of its standard deviation, as a share of that of the low-fidelity values."""
GRID = -4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0
"""The logarithms of the factors on that and on the noise's. Each has a standard normal prior."""


@dataclass
class Residuals(Observations):
    """By how much real outcomes, over a few rounds at each design, exceeded held-out forecasts."""

    lengths: Tensor
    """`n`: their rounds, as a share of those that an evaluation counts."""


@dataclass(frozen=True)
class LowFidelity:
    """One run's, which every run of a batch may share."""

    rows: Observations
    model: OutcomeModel
    """Of those rows."""
    residuals: Residuals | None = None

    def corrected(self, at: int, real: Column) -> "CorrectedProcess":
        """The goal at this position, given the residuals and some whole evaluations."""
        base, goal = self.model.processes[at], self.model.goals.all[at]
        features, runs = self.model.space.features, len(real.x)
        noise = base.noise.double().expand(runs, 1)
        x, misses = real.x.double(), base.scaling.apply(real.y) - self._level(base, real.x)
        lengths = misses.new_ones(misses.shape[1])
        if own := self.residuals:
            level = base.mean(held := features(own.x)[None])
            slope = base.scaling.restore(level, torch.ones_like(level))[1].sqrt()
            levels = (goal.of(own.outcomes.T) + goal.bound) / slope
            x = torch.cat([held.expand(runs, -1, -1), x], dim=1)
            misses = torch.cat([levels.expand(runs, -1), misses], dim=1)
            lengths = torch.cat([own.lengths, lengths])
        return CorrectedProcess(self, base, x.nan_to_num(), misses, lengths, noise, noise).fitted()

    def prior(self, at: int, real: Column) -> "LowFidelityPrior":
        """The goal at this position, for whole evaluations to weigh against other priors."""
        base = self.model.processes[at]

        def values(x: Tensor) -> Tensor:
            return base.expected(self._level(base, x))

        return LowFidelityPrior(values, torch.zeros_like(real.y))

    def flat(self, x: Tensor) -> Tensor:
        """Features `… × f` as those of the model's one run."""
        return x.reshape(1, -1, x.shape[-1]).to(self.rows.x.dtype)

    def _level(self, base: Process, x: Tensor) -> Tensor:
        return base.mean(self.flat(x)).view(x.shape[:-1]) if x.numel() else x[..., 0]


@dataclass(frozen=True)
class LowFidelityPrior:
    values: Callable[[Tensor], Tensor]
    optimism: Tensor
    """Zeros, since it has seen no evaluation."""
    is_flexible: ClassVar[bool] = False

    def __call__(self, features: Tensor) -> Tensor:
        return self.values(features)[:, None]


@dataclass(frozen=True)
class CorrectedProcess(Process):
    """The base's mean, plus a Gaussian process of what real results show it to miss.

    That has the base's own variance and the discrepancy's, half of which is the same everywhere.
    """

    source: LowFidelity
    base: Process
    x: Tensor
    """`runs × n × f`."""
    misses: Tensor
    """`runs × n`: real levels less the base's. NaN marks a row to ignore."""
    lengths: Tensor
    """`n`, in evaluations."""
    discrepancy: Tensor
    """`runs × 1`: its variance."""
    scatter: Tensor
    """`runs × 1`: the variance of one evaluation's noise."""

    def fitted(self) -> Self:
        """With the discrepancy and the noise averaged over their posterior on a grid."""
        logs = torch.cartesian_prod(*[self.x.new_tensor(GRID)] * 2).T[..., None, None]
        sizes, factors = (2 * logs).exp()
        grid = replace(self, discrepancy=DISCREPANCY**2 * sizes, scatter=self.scatter * factors)
        whitener, used = grid._whitener, self.misses.isfinite()
        misfit = (whitener @ self.misses.nan_to_num()[..., None]).square().sum(-2)
        pivots = whitener.diagonal(0, -2, -1).where(used, 1).log().sum(-1, keepdim=True)
        weights = (pivots - (misfit + logs.square().sum(0)) / 2).softmax(0)
        sd, log_factor = ((weights * each).sum(0) for each in (logs[0].exp(), 2 * logs[1]))
        # Residuals share the environment's random numbers, so they may be quieter than a fresh run.
        louder = self.scatter * log_factor.relu().exp()
        return replace(self, discrepancy=(DISCREPANCY * sd) ** 2, scatter=louder)

    @property
    def scaling(self) -> Scaling:
        return self.base.scaling

    @property
    def noise(self) -> Tensor:
        return self.scatter

    @property
    def informed(self) -> Tensor:
        return torch.ones_like(self.scatter, dtype=torch.bool)

    def expected(self, levels: Tensor) -> Tensor:
        return self.base.expected(levels)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.against(x[:, :1])(x)[:2]

    def against(self, points: Tensor) -> Moments:
        whitener, rows, fixed = self._whitener, self._rows, self._read(points)[1]
        weights = whitener @ self.misses.nan_to_num()[..., None]
        explained = whitener @ self._covariance(rows, fixed)

        def moments(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            level, own = self._read(x)
            shared = self._covariance(own, rows) @ whitener.mT
            mean = level + (shared @ weights)[..., 0]
            variance = own[..., 0] ** 2 + self.discrepancy - shared.square().sum(2)
            covariance = self._covariance(own, fixed) - shared @ explained
            return mean.to(x.dtype), variance.clamp_min(1e-12).to(x.dtype), covariance.to(x.dtype)

        return moments

    def joint(self, x: Tensor) -> MultivariateNormal:
        prior, whitener = self.base.joint(x), self._whitener[0]
        own, single = _marked(x, prior.variance), replace(self, discrepancy=self.discrepancy[0])
        shared = single._covariance(own, self._rows[0]) @ whitener.mT
        covariance = single._covariance(own, own) - shared @ shared.mT
        mean = prior.mean + shared @ (whitener @ self.misses[0].nan_to_num())
        return MultivariateNormal(mean, covariance + 1e-7 * torch.eye(x.shape[-2]).to(x))

    def extended(self, rows: Column) -> None:
        """A new fit costs no more."""

    def believing(self, x: Tensor, where: Tensor) -> Self:
        misses = (self.mean(x) - self._read(x)[0]).masked_fill(~where, torch.nan)
        return replace(
            self,
            x=torch.cat([self.x, x], dim=1),
            misses=torch.cat([self.misses, misses], dim=1),
            lengths=torch.cat([self.lengths, self.lengths.new_ones(x.shape[1])]),
        )

    def _read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The base's levels, and the features marked with its standard deviations."""
        found = self.base.predict(self.source.flat(x)) if x.numel() else [x[..., 0]] * 2
        level, variance = (each.view(x.shape[:-1]).double() for each in found)
        return level, _marked(x.double(), variance)

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """`… × m × n`, between marked features."""
        lengthscale = HYPERPRIOR.lengthscale * math.sqrt(a.shape[-1] - 1)
        r = math.sqrt(5) / lengthscale * torch.cdist(a[..., 1:], b[..., 1:])
        near = (1 + r + r**2 / 3) * (-r).exp()  # Matérn's 5/2
        return a[..., :1] * b[..., :1].mT * near + self.discrepancy[..., None] * (1 + near) / 2

    @cached_property
    def _rows(self) -> Tensor:
        return self._read(self.x)[1]

    @cached_property
    def _whitener(self) -> Tensor:
        """The inverse Cholesky factor of the rows' covariance, zero in those that are ignored."""
        rows, used = self._rows, self.misses.isfinite()
        covariance = self._covariance(rows, rows) * (used[:, None] & used[..., None])
        noise = self.scatter / self.lengths + 1e-8 * self.discrepancy
        factor = torch.linalg.cholesky_ex(covariance + noise.diag_embed()).L
        return torch.linalg.solve_triangular(factor, used.double().diag_embed(), upper=False)


def _marked(x: Tensor, variance: Tensor) -> Tensor:
    """`… × (1 + f)`: a standard deviation, and then the features."""
    return torch.cat([variance.sqrt()[..., None], x], dim=-1)
