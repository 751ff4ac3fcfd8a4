"""The Gaussian process at a node of a graph, on a scale that is chosen from its values."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.gp.kernel import Kernel
from sparring.gp.posterior import Posterior
from sparring.gp.rprop import ascend
from sparring.gp.scaling import winsorise
from sparring.gp.subset import choose_rows, take
from sparring.gp.warping import BENDS, Warp

FURTHEST = 8.0
"""In levels. A value beyond this is clamped until the next fit."""


@dataclass(frozen=True)
class Tuning:
    """How much a node's hyperparameters may cost."""

    rows: int
    steps: int


@dataclass(frozen=True)
class NodeGP:
    """A warped GP (Snelson et al., 2003) on all its rows. A level is a value after the warp."""

    posterior: Posterior
    warp: Warp

    @classmethod
    def fit(cls, kernel: Kernel, x: Tensor, y: Tensor, tuning: Tuning) -> Self:
        """Fit `runs × n × f` to `runs × n`, NaN aside. The scale is chosen half-way through."""
        y = winsorise(y.double())
        rows = choose_rows(x, y, tuning.rows)
        some_x, some_y = take(x, rows), y.gather(1, rows)
        warps = [Warp.bent(y, torch.full_like(y[:, :1], bend)) for bend in BENDS]
        kernel = _tuned(kernel, some_x, warps[0].apply(some_y).to(x), tuning.steps // 2)
        warp = Warp.bent(y, y.new_tensor(BENDS)[_likeliest(warps, kernel, some_x, some_y)])
        kernel = _tuned(kernel, some_x, warp.apply(some_y).to(x), tuning.steps // 2)
        return cls(Posterior.of(kernel, x, warp.apply(y).to(x)), warp)

    def values(self, levels: Tensor) -> Tensor:
        """`runs × …` levels in the node's own units."""
        flat = levels.flatten(1).clamp(max=FURTHEST)
        return self.warp.restore(flat, flat.new_zeros(()))[0].view(levels.shape)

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


def _tuned(kernel: Kernel, x: Tensor, y: Tensor, steps: int) -> Kernel:
    logs = ascend(
        gradient=lambda logs: Posterior.of(replace(kernel, logs=logs), x, y).evidence_gradient(),
        start=kernel.logs,
        project=lambda logs: replace(kernel, logs=logs).bounded().logs,
        steps=steps,
        first_step=0.4,
    )
    return replace(kernel, logs=logs)


def _likeliest(warps: list[Warp], kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """`runs × 1`: the number of the warp under which each run's values are most probable."""
    levels = torch.stack([warp.apply(y) for warp in warps], dim=1).to(x)
    jacobians = torch.stack([warp.slope(y).log().nansum(1) for warp in warps], dim=1)
    likelihoods = Posterior.of(kernel, x, levels[:, 0]).profile_likelihood(levels)
    return (likelihoods + jacobians).argmax(1, keepdim=True)
