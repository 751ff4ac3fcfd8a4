"""The Matérn-5/2 kernel with a lengthscale for each feature, and the prior on its parameters."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

# The prior is normal on the logarithms. Lengthscales grow as √f, as distances do (Hvarfner,
# Hellsten and Nardi, 2024), and scatter about a level of their own, which they learn together.
LENGTHSCALE, LEVEL_SD, SCATTER_SD = 0.3, 0.7, 1.0
SIGNAL_SD = 1.0
NOISE, NOISE_SD = 0.02, 4.0

LOG2_E = math.log2(math.e)


@dataclass(frozen=True)
class Kernel:
    """One set of hyperparameters for each run, for standardised values on the unit cube."""

    logs: Tensor
    """`runs × (f + 2)`: logarithms of the lengthscales, the signal's variance and the noise's."""

    @classmethod
    def typical(cls, x: Tensor, noise: float = NOISE) -> Self:
        """The prior's centre for features `runs × n × f`, with that share of the variance noise."""
        runs, _, f = x.shape
        centre = x.new_tensor([LENGTHSCALE * math.sqrt(f)] * f + [1 - noise, noise])
        return cls(centre.log().expand(runs, -1))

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
        a, b = self._stretch(a), self._stretch(b)
        if a.requires_grad:
            matern = _matern(a.device)
            unit = matern.lengthscale.item() / math.sqrt(5)
            return self.signal[:, None, None] * matern.forward(unit * a, unit * b)
        # Without autograd the same formula can work in place, and a race spends its time here.
        r = _distances(a, b)
        decay = self._decay(r)
        return r.addcmul_(r, r, value=1 / 3).add_(1).mul_(decay)

    def mean(self, x: Tensor) -> Tensor | float:
        """The function's prior mean, `runs × n`, but for a constant that the posterior finds."""
        return 0.0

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
        f = self.logs.shape[1] - 2
        offset = self.logs - self.typical(self.logs[:, None, :f]).logs
        return normal_prior(offset, LEVEL_SD, SCATTER_SD, (SIGNAL_SD, NOISE_SD))

    def bounded(self) -> Self:
        """The nearest hyperparameters at which the covariance can be factorised in this dtype."""
        f = self.logs.shape[1] - 2
        least_noise, most_signal = (1e-7, 1e3) if self.logs.dtype == torch.float64 else (2e-4, 20)
        low = self.logs.new_tensor([0.02] * f + [1e-3, least_noise])
        high = self.logs.new_tensor([100] * f + [most_signal, 2])
        return type(self)(self.logs.clamp(low.log(), high.log()))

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


@cache
def _matern(device: torch.device) -> MaternKernel:
    """GPyTorch's kernel holds its lengthscale in a tensor, so each device needs its own."""
    return MaternKernel(nu=2.5).requires_grad_(False).to(device)


def _distances(a: Tensor, b: Tensor) -> Tensor:
    squares = a.square().sum(-1)[:, :, None] + b.square().sum(-1)[:, None]
    # The cap keeps e⁻ʳ and its products clear of subnormal numbers, which are very slow.
    return squares.baddbmm_(a, b.mT, alpha=-2).clamp_(1e-30, 30**2).sqrt_()
