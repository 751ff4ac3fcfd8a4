"""A sum of Matérn kernels, each over its own group of features (Duvenaud et al., 2011)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from sparring.models.gp.kernel import Kernel

NOISE = 0.05
LENGTH_SCATTER, SIGNAL_SCATTER = 0.5, 1.2
"""How far the groups' logarithms stray from their common level. Few rows must serve many groups."""


@dataclass(frozen=True)
class AdditiveKernel(Kernel):
    """Its `logs` hold w lengthscales and a variance for each of g groups, and then the noise."""

    groups: Tensor
    """`g × w`: each group's features, padded with −1."""

    @classmethod
    def over(cls, groups: Sequence[Sequence[int]], x: Tensor) -> Self:
        """The prior's centre for features `runs × n × f`."""
        width = max(map(len, groups))
        padded = torch.tensor([[*group] + [-1] * (width - len(group)) for group in groups])
        kernel = cls(x.new_zeros(0), padded.to(x.device))
        return replace(kernel, logs=kernel._centre().expand(len(x), -1))

    @property
    def signal(self) -> Tensor:
        return self._by_group(self.logs)[..., -1].exp().sum(1)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self._parts()(self._split(a), self._split(b)).unflatten(0, (len(a), -1)).sum(1)

    def pull_back(self, x: Tensor, weights: Tensor) -> Tensor:
        shared = weights.repeat_interleave(len(self.groups), 0)
        parts = self._parts().pull_back(self._split(x), shared).unflatten(0, (len(x), -1))
        return torch.cat([parts[..., :-1].flatten(1), parts[:, 0, -1:]], dim=1)

    def log_prior(self) -> tuple[Tensor, Tensor]:
        offset = self.logs - self._centre()
        lengths, signals = self._by_group(offset).split([self.groups.shape[1], 1], dim=2)
        pulls = [
            _pull(lengths, self.groups >= 0, LENGTH_SCATTER, self.hyperprior.level_sd),
            _pull(signals, self.groups[:, :1] >= 0, SIGNAL_SCATTER, self.hyperprior.signal_sd),
        ]
        noise = offset[:, -1:] / self.hyperprior.noise_sd**2
        gradient = -torch.cat([torch.cat(pulls, 2).flatten(1), noise], dim=1)
        return (gradient * offset).sum(1) / 2, gradient

    def bounded(self) -> Self:
        parts = self._parts().bounded().logs.unflatten(0, (len(self.logs), -1))
        return replace(self, logs=torch.cat([parts[..., :-1].flatten(1), parts[:, 0, -1:]], dim=1))

    def _centre(self) -> Tensor:
        count, width = self.groups.shape
        sizes = (self.groups >= 0).sum(1, keepdim=True).to(self.logs)
        lengths = self.hyperprior.lengthscale * sizes.sqrt()
        logs = pad(lengths.log().expand(-1, width), (0, 1), value=-math.log(count))
        return pad(logs.flatten(), (0, 1), value=math.log(NOISE))

    def _by_group(self, logs: Tensor) -> Tensor:
        return logs[:, :-1].unflatten(1, (len(self.groups), -1))

    def _parts(self) -> Kernel:
        """The groups' own kernels, as one batch of `runs · g`."""
        noise = self.logs[:, None, -1:].expand(-1, len(self.groups), -1)
        return Kernel(torch.cat([self._by_group(self.logs), noise], dim=2).flatten(0, 1))

    def _split(self, x: Tensor) -> Tensor:
        """`runs × n × f` to `runs · g × n × w`. The padding reads a constant."""
        return pad(x, (0, 1), value=0.5)[..., self.groups].transpose(1, 2).flatten(0, 1)


def _pull(offsets: Tensor, used: Tensor, scatter: float, level_sd: float) -> Tensor:
    """Minus the gradient of a normal prior under which `runs × g × w` offsets share a level."""
    count = used.sum()
    level = (offsets * used).sum((1, 2), keepdim=True) / count
    return used * ((offsets - level) / scatter**2 + level / (count * level_sd**2))
