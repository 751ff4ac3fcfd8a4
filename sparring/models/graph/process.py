"""A goal modelled through the graph, and made Gaussian by the delta method.

Its covariance is the sum of the nodes' own, each times the goal's slopes in that node.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from sparring.models.gp.scaling import Scaling
from sparring.models.graph.network import FunctionNetwork, Sensitivity
from sparring.models.graph.node import FURTHEST
from sparring.models.observations import Column
from sparring.models.process import Moments, Process, gain_of

LEAST_VARIANCE = 1e-10
"""In levels. A goal that is flat in every node would otherwise have none."""


@dataclass(frozen=True)
class GraphProcess(Process):
    network: FunctionNetwork
    warp: Scaling
    spread: Tensor
    """`runs × 1`: the variance of one result, in levels."""

    @classmethod
    def of(cls, network: FunctionNetwork, warp: Scaling, x: Tensor) -> Self:
        """The noise is the median of what the nodes pass on at the features `runs × n × f`."""
        process = cls(network, warp, x[:, :1, 0])
        mean, parts = process._linearised(x)
        noise = _summed(torch.full_like(mean, LEAST_VARIANCE), [part.noise for part in parts])
        return replace(process, spread=noise.median(1, keepdim=True).values)

    @property
    def scaling(self) -> Scaling:
        return self.warp

    @property
    def noise(self) -> Tensor:
        return self.spread

    @property
    def informed(self) -> Tensor:
        return torch.ones_like(self.noise, dtype=torch.bool)

    def mean(self, x: Tensor) -> Tensor:
        return self._levels(self.network.mean(x)).to(x)

    def expected(self, levels: Tensor) -> Tensor:
        """The network has averaged over the noise already."""
        return self.warp.restore(levels, self.noise)[0]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, parts = self._linearised(x)
        variances = [p.slope.square() * p.node.posterior.predict(p.causes)[1] for p in parts]
        return mean, _summed(torch.full_like(mean, LEAST_VARIANCE), variances)

    def against(self, points: Tensor) -> Moments:
        return self._summing(points, 0, lambda part, variance, covariance: covariance)

    def updates(self, points: Tensor) -> Moments:
        """A run reports every node, and here they all surprise it in the same direction.

        A gain that needed independent luck in many nodes at once would look too rare to seek, and
        the search would stall at its best design.
        """

        def gains(part: Sensitivity, variance: Tensor, covariance: Tensor) -> Tensor:
            return gain_of(variance, covariance, part.noise + LEAST_VARIANCE)

        return self._summing(points, 1, gains)

    def joint(self, x: Tensor) -> MultivariateNormal:
        found = [self.against(each)(each) for each in x.reshape(-1, 1, *x.shape[-2:])]
        mean, variance, covariance = (torch.cat(each) for each in zip(*found, strict=True))
        covariance = ((covariance + covariance.mT) / 2).diagonal_scatter(variance, 0, 1, 2)
        lazy = DenseLinearOperator(covariance.view(*x.shape[:-1], -1))
        return MultivariateNormal(mean.view(x.shape[:-1]), lazy)

    def extended(self, rows: Column) -> Self:
        return replace(self, network=self.network.extended(rows))

    def believing(self, x: Tensor, where: Tensor) -> Self:
        return replace(self, network=self.network.believing(x, where))

    def _summing(
        self, points: Tensor, more: int, term: Callable[[Sensitivity, Tensor, Tensor], Tensor]
    ) -> Moments:
        """It adds up a term `runs · nodes × m × (p + more)` of the nodes' shares of the moments."""
        fixed = [(p.slope, p.node.posterior.against(p.causes)) for p in self._linearised(points)[1]]

        def moments(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            (mean, parts), variances, terms = self._linearised(x), [], []
            for part, (slope, own) in zip(parts, fixed, strict=True):
                _, variance, covariance = own(part.causes)
                variances.append(variance := part.slope.square() * variance)
                terms.append(
                    term(part, variance, part.slope[..., None] * covariance * slope[:, None])
                )
            none = x.new_zeros(*mean.shape, points.shape[1] + more)
            return mean, _summed(none[..., 0] + LEAST_VARIANCE, variances), _summed(none, terms)

        return moments

    def _levels(self, values: Tensor) -> Tensor:
        """Where a known function has no value, a run would fail, so it counts as very high."""
        return self.warp.apply(values).nan_to_num(FURTHEST)

    def _linearised(self, x: Tensor) -> tuple[Tensor, list[Sensitivity]]:
        """As the network's, in levels."""
        mean, parts = self.network.linearised(x)
        levels = self._levels(mean)
        slope = self.warp.restore(levels, torch.ones_like(levels))[1].rsqrt()
        for at, part in enumerate(parts):
            own = slope.repeat_interleave(len(part.slope) // len(x), dim=0)
            parts[at] = replace(part, slope=(own * part.slope).nan_to_num(0, 0, 0).to(x))
        return levels.to(x), parts


def _summed(zero: Tensor, parts: list[Tensor]) -> Tensor:
    """`runs × …` plus the sum over all nodes, of batches `runs · nodes × …`."""
    return sum((part.unflatten(0, (len(zero), -1)).sum(1) for part in parts), zero)
