"""The Matérn-5/2 kernel with a lengthscale for each feature, and the prior on its parameters."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

LOG2_E = math.log2(math.e)


@dataclass(frozen=True)
class Hyperprior:
    """A normal prior on the logarithms of the hyperparameters, as its centres and deviations."""

    lengthscale: float = 0.3
    """Times √f, as distances grow (Hvarfner, Hellsten and Nardi, 2024)."""
    level_sd: float = 0.7
    """Of the level that the lengthscales share, and learn together."""
    scatter_sd: float = 1.0
    """Of each lengthscale about that level."""
    signal_sd: float = 1.0
    noise: float = 0.02
    """The share of the variance that is noise."""
    noise_sd: float = 4.0
    trend: float = 0.5
    """The variance of the main effects together."""
    slope: float = 1.0
    """By this factor the linear part of a main effect has more variance than the quadratic."""
    shared: float = 0.1
    """That of an effect which all the features have alike."""
    fading: float = 1.5
    """The power of the degree by which a main effect's terms beyond the quadratic fade."""
    bowl: float = 0.0
    """In standard deviations times √f: the mean's rise from a feature's middle to its end."""
    bends: tuple[float, ...] = (1e-3, 0.5, 2.0, 8.0)
    """The warps are log(1 + bend · u), where u is 0 at the lowest value and 1 at the median."""


HYPERPRIOR = Hyperprior()


@dataclass(frozen=True)
class Kernel:
    """One set of hyperparameters for each run, for standardised values on the unit cube."""

    logs: Tensor
    """`runs × (f + 2)`: logarithms of the lengthscales, the signal's variance and the noise's."""
    hyperprior: Hyperprior = field(default=HYPERPRIOR, kw_only=True)

    @classmethod
    def typical(cls, x: Tensor, noise: float | None = None, prior: Hyperprior = HYPERPRIOR) -> Self:
        """The prior's centre for features `runs × n × f`, or that with another share of noise."""
        (runs, _, f), noise = x.shape, noise or prior.noise
        centre = x.new_tensor([prior.lengthscale * math.sqrt(f)] * f + [1 - noise, noise])
        return cls(centre.log().expand(runs, -1), hyperprior=prior)

    @property
    def lengthscales(self) -> Tensor:
        """`runs × f`."""
        return self.logs[:, :-2].exp()

    @property
    def signal(self) -> Tensor:
        """`runs`: the variance of the function."""
        return self.logs[:, -2].exp()

    @property
    def noise(self) -> Tensor:
        """`runs`: the variance of an observation about the function."""
        return self.logs[:, -1].exp()

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance `runs × m × n` between `runs × m × f` and `runs × n × f`."""
        r = _distances(self._stretch(a), self._stretch(b))  # A race spends its time here.
        decay = self._decay(r)
        polynomial = torch.addcmul(r, r, r, value=1 / 3, out=None if r.requires_grad else r)
        return polynomial.add_(1).mul_(decay)

    def mean(self, x: Tensor) -> Tensor | float:
        """The function's prior mean, `runs × n`, but for a constant that the posterior finds."""
        return 0.0

    def basis(self, x: Tensor) -> Tensor:
        """`runs × t × n`: functions whose inner products are added to the Matérn covariance."""
        return x.new_zeros(len(x), 1, x.shape[1])

    def variance(self, x: Tensor) -> Tensor:
        """The function's prior variance, `runs × n`, at `runs × n × f`."""
        return self.signal[:, None].expand(x.shape[:2])

    def pull_back(self, x: Tensor, weights: Tensor) -> Tensor:
        """The gradient in `logs` of Σ weights ∘ (K + noise · I), for symmetric `runs × n × n`."""
        z = self._stretch(x)
        r = _distances(z, z)
        decay = self._decay(r).mul_(weights)
        slope = torch.addcmul(decay, decay, r)  # ∂k/∂log ℓ = signal · e⁻ʳ (1 + r) (z − z′)² / 3
        totals = slope.sum(-1, keepdim=True)
        lengthscales = (z * (totals * z - slope @ z)).sum(1) * (2 / 3)
        signal = totals.sum((1, 2)) + decay.mul_(r).mul_(r).sum((1, 2)) / 3
        noise = self.noise * weights.diagonal(dim1=1, dim2=2).sum(-1)
        return torch.cat([lengthscales, signal[:, None], noise[:, None]], dim=1)

    def log_prior(self) -> tuple[Tensor, Tensor]:
        """The prior's log density `runs`, up to a constant, and its gradient in `logs`."""
        prior = self.hyperprior
        offset = self.logs - self.typical(self.logs[:, None, :-2], prior=prior).logs
        last = prior.signal_sd, prior.noise_sd
        return normal_prior(offset, prior.level_sd, prior.scatter_sd, last)

    def bounded(self) -> Self:
        """The nearest hyperparameters at which the covariance can be factorised in this dtype."""
        f = self.logs.shape[1] - 2
        least_noise, most_signal = (1e-7, 1e3) if self.logs.dtype == torch.float64 else (2e-4, 20)
        low = self.logs.new_tensor([0.02] * f + [1e-3, least_noise])
        high = self.logs.new_tensor([100] * f + [most_signal, 2])
        return replace(self, logs=self.logs.clamp(low.log(), high.log()))

    def _decay(self, r: Tensor) -> Tensor:
        """signal · e⁻ʳ, by way of base 2, which a CPU does several times faster."""
        return torch.sub(LOG2_E * self.logs[:, -2, None, None], r, alpha=LOG2_E).exp2_()

    def _stretch(self, x: Tensor) -> Tensor:
        return (x - 0.5) * (math.sqrt(5) / self.lengthscales[:, None])


def normal_prior(
    offset: Tensor, level_sd: float, scatter_sd: float, last_sds: tuple[float, float]
) -> tuple[Tensor, Tensor]:
    """The log density and gradient at `runs × (f + 2)` offsets, whose first f share a level."""
    shared, last = offset[:, :-2], offset[:, -2:]
    level = shared.mean(1, keepdim=True)
    pull = (shared - level) / scatter_sd**2 + level / (shared.shape[1] * level_sd**2)
    gradient = -torch.cat([pull, last / last.new_tensor([sd**2 for sd in last_sds])], dim=1)
    return (gradient * offset).sum(1) / 2, gradient


def _distances(a: Tensor, b: Tensor) -> Tensor:
    squares = a.square().sum(-1)[:, :, None] + b.square().sum(-1)[:, None]
    # The cap keeps e⁻ʳ and its products clear of subnormal numbers, which are very slow.
    return squares.baddbmm_(a, b.mT, alpha=-2).clamp_(1e-30, 30**2).sqrt_()
