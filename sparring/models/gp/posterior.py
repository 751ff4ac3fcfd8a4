"""Exact inference at given hyperparameters, on standardised values.

Equation numbers are those of Rasmussen and Williams (2006).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from sparring.models.gp.kernel import Kernel

JITTERS = (1e-5, 1e-3, 1e-1)
CHUNK = 2**19
"""The most covariances that a prediction holds at once: few enough to stay in the cache."""


@dataclass(frozen=True)
class Posterior:
    """A Gaussian process given its observations."""

    kernel: Kernel
    x: Tensor
    """`runs × n × f`."""
    y: Tensor
    """`runs × n`, NaN in a row that is ignored."""
    whitener: Tensor
    """`runs × n × n`: the inverse of the Cholesky factor, zero in the rows that are ignored."""
    constant: Tensor
    """`runs × 1`: the level, by generalised least squares, so that a cluster counts as one."""
    alpha: Tensor
    """`runs × n`: K⁻¹(y − prior mean − constant)."""

    @classmethod
    def of(cls, kernel: Kernel, x: Tensor, y: Tensor, noise: Tensor | None = None) -> Self:
        """Each row has the kernel's noise, unless `noise` gives their variances, `runs × n`."""
        diagonal = kernel.variance(x) + (kernel.noise[:, None] if noise is None else noise)
        return cls._solved(kernel, x, y, _whitener(kernel(x, x), diagonal, y.isfinite()))

    def extended(self, x: Tensor, y: Tensor) -> Self:
        """Given `runs × m × f` and `runs × m` too, by a block update in O(mn²)."""
        kernel = self.kernel
        shared = kernel(x, self.x) @ self.whitener.mT
        remaining = kernel(x, x) - shared @ shared.mT
        diagonal = remaining.diagonal(dim1=1, dim2=2).relu() + kernel.noise[:, None]
        corner = _whitener(remaining, diagonal, y.isfinite())
        below = torch.cat([-corner @ (shared @ self.whitener), corner], dim=2)
        whitener = pad(self.whitener, (0, y.shape[1], 0, y.shape[1]))
        whitener[:, -y.shape[1] :] = below
        return self._solved(kernel, torch.cat([self.x, x], 1), torch.cat([self.y, y], 1), whitener)

    def given(self, y: Tensor) -> Self:
        """With other values at the same rows."""
        return self._solved(self.kernel, self.x, y, self.whitener)

    @classmethod
    def _solved(cls, kernel: Kernel, x: Tensor, y: Tensor, whitener: Tensor) -> Self:
        columns = torch.stack([torch.ones_like(y), (y - kernel.mean(x)).nan_to_num()], dim=1)
        ones, values = (columns @ whitener.mT).unbind(1)
        weight = ones.square().sum(1, keepdim=True).clamp_min(1e-12)
        constant = (ones * values).sum(1, keepdim=True) / weight
        alpha = ((values - constant * ones)[:, None] @ whitener)[:, 0]
        return cls(kernel, x, y, whitener, constant, alpha)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The function's mean and variance, `runs × m` each, at `runs × m × f`."""
        chunks = x.split(max(32, CHUNK // self.y.numel()), dim=1)
        means, variances = zip(*(self.moments(chunk)[:2] for chunk in chunks), strict=True)
        return torch.cat(means, dim=1), torch.cat(variances, dim=1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `predict`, and also V, `runs × n × m`, such that the covariance is K − VᵀV."""
        covariance = self.kernel(x, self.x).mT
        whitened = self.whitener @ covariance
        variance = self.kernel.variance(x) - whitened.square().sum(1)  # (2.26)
        return self._mean(x, covariance), self._floor(variance), whitened

    def mean(self, x: Tensor) -> Tensor:
        """That of `predict`, for less work."""
        return self._mean(x, self.kernel(x, self.x).mT)

    def against(self, points: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        """As `predict`, and with the covariances `runs × m × p` to `runs × p × f` points (2.24)."""
        fixed = self.whitener @ self.kernel(points, self.x).mT

        def moments(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean, variance, whitened = self.moments(x)
            return mean, variance, self.kernel(x, points).baddbmm_(whitened.mT, fixed, alpha=-1)

        return moments

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The function's mean and variance at each row that is used, given the others (5.12)."""
        variance = 1 / self.whitener.square().sum(1)
        return self.y - self.alpha * variance, self._floor(variance - self.kernel.noise[:, None])

    def believing(self, x: Tensor, where: Tensor) -> Self:
        """As if the mean had been observed at `runs × m × f`, where `runs × m` is true."""
        return self.extended(x, self.predict(x)[0].masked_fill(~where, torch.nan))

    def log_evidence(self) -> Tensor:
        """`runs`: the log marginal likelihood (5.8) plus the log prior, up to a constant."""
        misfit = ((self.y - self.kernel.mean(self.x) - self.constant) * self.alpha).nansum(1)
        pivots = self.whitener.diagonal(dim1=1, dim2=2).masked_fill(self.y.isnan(), 1)
        return pivots.log().sum(1) - misfit / 2 + self.kernel.log_prior()[0]

    def profile_likelihood(self, y: Tensor) -> Tensor:
        """`runs × k`: the log likelihood of other values `runs × k × n`, each at its best scale."""
        offsets = (y.transpose(0, 1) - self.kernel.mean(self.x)).transpose(0, 1).nan_to_num()
        values, ones = offsets @ self.whitener.mT, self.whitener.sum(2)[:, None]
        constant = (ones * values).sum(2) / ones.square().sum(2).clamp_min(1e-12)
        misfit = (values - constant[..., None] * ones).square().sum(2).clamp_min(1e-12)
        return -self.y.isfinite().sum(1, keepdim=True) / 2 * misfit.log()

    def evidence_gradient(self) -> Tensor:
        """The gradient of `log_evidence` in the kernel's `logs` (5.9)."""
        weights = self.alpha[:, :, None] * self.alpha[:, None]
        weights.baddbmm_(self.whitener.mT, self.whitener, alpha=-1)
        return self.kernel.pull_back(self.x, weights) / 2 + self.kernel.log_prior()[1]

    def _mean(self, x: Tensor, covariance: Tensor) -> Tensor:
        """(2.25)."""
        return self.kernel.mean(x) + self.constant + (self.alpha[:, None] @ covariance)[:, 0]

    def _floor(self, variance: Tensor) -> Tensor:
        return variance.clamp_min(10 * torch.finfo(variance.dtype).eps)


def _whitener(covariance: Tensor, diagonal: Tensor, used: Tensor) -> Tensor:
    """The inverse Cholesky factor of the `used` rows of `covariance`, with this `diagonal`."""
    if not used.all():
        covariance *= used[:, :, None] & used[:, None]
    covariance.diagonal(dim1=1, dim2=2).copy_(diagonal)
    # Of the equivalent layouts, the upper factor and a solve from the right is the fastest.
    factor, identity = _upper_cholesky(covariance.mT), used.to(covariance.dtype).diag_embed().mT
    return torch.linalg.solve_triangular(factor, identity, upper=True, left=False).mT


def _upper_cholesky(covariance: Tensor) -> Tensor:
    """A factor for every run. One that resists all jitter treats its rows as independent."""
    factor, info = torch.linalg.cholesky_ex(covariance, upper=True)
    if not info.any():
        return factor
    diagonal = covariance.diagonal(dim1=1, dim2=2).diag_embed()
    for jitter in JITTERS:
        failed = info != 0
        jittered = covariance[failed] + jitter * diagonal[failed]
        factor[failed], info[failed] = torch.linalg.cholesky_ex(jittered, upper=True)
    return torch.where(info[:, None, None] == 0, factor, diagonal.sqrt())
