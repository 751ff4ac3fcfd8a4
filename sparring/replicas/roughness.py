"""What the fit missed, invented anew for each replica.

A fit to a few dozen rows is smoother than the system, which flatters model-based search. So each
replica adds a random field as large as the held-out misfit. Its frequencies are Cauchy, as for
the exponential kernel, which is far rougher than the one that Bayesian optimisation assumes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.seeds import derive

WAVES = 32
LENGTHS = (0.5, 2.0)
"""The range of a replica's length scale, in standard deviations of a feature."""
MOST_GROWTH = 2.0


@dataclass(frozen=True)
class Roughness:
    size: float
    """The field's standard deviation, in levels, at the distance `gap` from the data."""
    anchors: Tensor
    """`n × f`: the features of the designs in the data, where the field vanishes."""
    gap: float
    """The usual distance from one of those designs to the next."""

    @classmethod
    def around(cls, features: Tensor, size: float) -> "Roughness":
        anchors = features.unique(dim=0)
        if len(anchors) == 1:
            return cls(size, anchors, 1.0)
        nearest = torch.cdist(anchors.double(), anchors.double()).fill_diagonal_(math.inf).amin(1)
        return cls(size, anchors, max(float(nearest.mean()), 1e-3))

    def fields(self, seeds: Sequence[int]) -> "Fields":
        """One field a seed. They are drawn on the CPU, so that every device gets the same."""
        waves = [_waves(self.anchors.shape[1], seed) for seed in seeds]
        frequencies, phases = (
            torch.stack(each).to(self.anchors) for each in zip(*waves, strict=True)
        )
        return Fields(self, frequencies, phases)


@dataclass(frozen=True)
class Fields:
    """Random Fourier features: `frequencies[runs, f, waves]` and `phases[runs, 1, waves]`."""

    roughness: Roughness
    frequencies: Tensor
    phases: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        """`runs × m × f` to levels `runs × m`."""
        field = torch.baddbmm(self.phases, features, self.frequencies).cos_().sum(-1)
        distance = torch.cdist(features.flatten(0, 1), self.roughness.anchors).amin(1)
        growth = (distance / self.roughness.gap).clamp(max=MOST_GROWTH).view_as(field)
        return field * growth * (self.roughness.size * math.sqrt(2 / WAVES))


def _waves(features: int, seed: int) -> tuple[Tensor, Tensor]:
    """Half of the waves cross all features. The rest follow one, as a missed main effect does."""
    rng = torch.Generator().manual_seed(derive(seed, "roughness"))
    length = LENGTHS[0] * (LENGTHS[1] / LENGTHS[0]) ** torch.rand((), generator=rng)
    directions = torch.randn(features, WAVES, generator=rng)
    axes = torch.randint(features, (WAVES // 2,), generator=rng)
    directions[:, : WAVES // 2] *= torch.arange(features)[:, None] == axes
    directions[:, WAVES // 2 :] /= math.sqrt(features)
    stretch = 1 / torch.randn(WAVES, generator=rng).abs().clamp(min=0.02)
    return directions * stretch / length, 2 * math.pi * torch.rand(1, WAVES, generator=rng)
