"""The Gaussian process at a node of a graph, on a scale that is chosen from its values."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.gp.kernel import Kernel
from sparring.gp.posterior import Posterior
from sparring.gp.rprop import ascend
from sparring.gp.scaling import Scaling, tame
from sparring.gp.subset import choose_rows, take

BENDS = (1024, 2, 0.5, 0.125, 0.03125)
"""How far above the lowest value a scale turns logarithmic, in standard deviations."""
FURTHEST = 8.0
"""In levels. A value beyond this waits for the next fit to be taken at its word."""


@dataclass(frozen=True)
class Tuning:
    """How much a node's hyperparameters may cost."""

    rows: int
    steps: int


@dataclass(frozen=True)
class Bend:
    """A scale for each run that is linear below `low`, and turns logarithmic above it."""

    low: Tensor
    """`runs × 1`."""
    knee: Tensor
    """`runs × 1`."""
    scaling: Scaling

    @classmethod
    def of(cls, y: Tensor, bend: Tensor | float) -> Self:
        """The scale on which `runs × n` have mean 0 and variance 1."""
        low = y.nan_to_num(torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
        knee = bend * Scaling.of(y).spread
        return cls(low, knee, Scaling.of(_bent((y - low) / knee)))

    def levels(self, y: Tensor) -> Tensor:
        return self.scaling.apply(_bent((y - self.low) / self.knee))

    def values(self, levels: Tensor) -> Tensor:
        bent = self.scaling.centre + self.scaling.spread * levels.clamp(max=FURTHEST)
        return self.low + self.knee * torch.where(bent > 0, bent.expm1(), bent)

    def log_slope(self, y: Tensor) -> Tensor:
        """The logarithm of the derivative of `levels`, at or above `low`."""
        return -(self.scaling.spread * (self.knee + y - self.low)).log()


def _bent(heights: Tensor) -> Tensor:
    return torch.where(heights > 0, heights.log1p(), heights)


@dataclass(frozen=True)
class Node:
    """A fit of levels. Its rows are those that it was given, in their order."""

    posterior: Posterior
    bend: Bend

    @classmethod
    def fit(cls, kernel: Kernel, x: Tensor, y: Tensor, tuning: Tuning) -> Self:
        """Fit `runs × n × f` to `runs × n`, NaN aside. The scale is chosen half-way through."""
        y = tame(y.double())
        rows = choose_rows(x, y, tuning.rows)
        some_x, some_y = take(x, rows), y.gather(1, rows)
        bend = Bend.of(y, BENDS[0])
        kernel = _tuned(kernel, some_x, bend.levels(some_y).to(x), tuning.steps // 2)
        bend = Bend.of(y, _likeliest_bend(kernel, some_x, some_y))
        kernel = _tuned(kernel, some_x, bend.levels(some_y).to(x), tuning.steps // 2)
        return cls(Posterior.of(kernel, x, bend.levels(y).to(x)), bend)

    def extended(self, x: Tensor, y: Tensor) -> Self:
        levels = self.bend.levels(y).clamp(-FURTHEST, FURTHEST).to(x)
        return replace(self, posterior=self.posterior.extended(x, levels))

    def held_out(self, x: Tensor) -> Tensor:
        """`runs × n`: the mean level at each row of `x`, without the fit's row of that number."""
        posterior = self.posterior
        covariance = posterior.kernel(x, posterior.x)
        precision = posterior.whitener.mT @ posterior.whitener
        surprise = posterior.alpha / precision.diagonal(dim1=1, dim2=2).clamp_min(1e-12)
        mean = posterior.constant + (covariance * posterior.alpha[:, None]).sum(2)
        return mean - (covariance * precision).sum(2) * surprise


def _tuned(kernel: Kernel, x: Tensor, y: Tensor, steps: int) -> Kernel:
    logs = ascend(
        gradient=lambda logs: Posterior.of(replace(kernel, logs=logs), x, y).evidence_gradient(),
        start=kernel.logs,
        project=lambda logs: replace(kernel, logs=logs).bounded().logs,
        steps=steps,
        first_step=0.4,
    )
    return replace(kernel, logs=logs)


def _likeliest_bend(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """`runs × 1`, by the likelihood of the values with the kernel's amplitude profiled out."""
    bends = [Bend.of(y, bend) for bend in BENDS]
    levels = torch.stack([bend.levels(y) for bend in bends], dim=2).to(x)
    whitener = Posterior.of(kernel, x, levels[..., 0]).whitener
    misfit = (whitener @ levels.nan_to_num()).square().sum(1).clamp_min(1e-12)
    stretch = torch.stack([bend.log_slope(y).nansum(1) for bend in bends], dim=1)
    likelihood = stretch - y.isfinite().sum(1, keepdim=True) / 2 * misfit.log()
    return y.new_tensor(BENDS)[likelihood.argmax(1, keepdim=True)]
