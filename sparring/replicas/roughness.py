"""Model discrepancy: a random field for each replica, which stands for what the fit missed.

A fit to a few dozen rows is smoother than the system, which flatters model-based search. So each
replica adds a random field as large as the held-out misfit, of two kinds of term that Bayesian
optimisation does not expect. Waves have Cauchy frequencies, as for the exponential kernel, which
makes them rough at every scale. Walls rise towards an input's bounds, as costs do where a user has
put the bounds well to either side of the best value.

A field is then bent to agree with the residuals (Matheron's rule; Wilson et al., 2020). A design
that was good in the data is therefore good on every replica, and they differ where no one has been.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from sparring.seeds import derive

FEWEST_WAVES = 64
LENGTHS = (0.5, 2.0)
"""The range of a replica's length scale, in standard deviations of a feature."""
WIDTHS = (0.04, 0.25)
"""The range of the share of an input's span over which a wall falls by a factor of e."""
SLACK = 0.2
"""How far a field may miss a noiseless residual, as a share of its size."""
FREE_OFFSET = 10.0
CALIBRATIONS = 8


@dataclass(frozen=True)
class FieldTerms:
    """The functions that a field is a weighted sum of."""

    frequencies: Tensor
    """`… × f × waves`."""
    phases: Tensor
    """`… × 1 × waves`."""
    width: Tensor
    """`… × 1 × 1`."""

    @classmethod
    def draw(cls, designs: Tensor, rng: torch.Generator) -> "FieldTerms":
        """Half of the waves cross all features. The rest follow one, like a missed main effect."""
        features, waves = designs.shape[1], max(FEWEST_WAVES, 2 * len(designs))
        directions = torch.randn(features, waves, generator=rng)
        axes = torch.randint(features, (waves // 2,), generator=rng)
        directions[:, : waves // 2] *= torch.arange(features)[:, None] == axes
        directions[:, waves // 2 :] /= math.sqrt(features)
        stretch = 1 / torch.randn(waves, generator=rng).abs().clamp(min=0.02)
        phases = 2 * math.pi * torch.rand(1, waves, generator=rng)
        return cls(directions * stretch / _between(*LENGTHS, rng), phases, _between(*WIDTHS, rng))

    def __call__(self, features: Tensor) -> Tensor:
        """`… × m × f` to the waves; each feature's two walls, and two that all share; a plane."""
        waves = (features @ self.frequencies + self.phases).cos_()
        place = (features / math.sqrt(12) + 0.5).clamp(0, 1)
        low, high = (-place / self.width).exp(), ((place - 1) / self.width).exp()
        shared = low.sum(-1, keepdim=True), high.sum(-1, keepdim=True)
        return torch.cat([waves, low, high, *shared, features, torch.ones_like(shared[0])], -1)

    def prior(self, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Weights for a field of size 1, half waves and half walls; and how far each may move."""
        features, waves = self.frequencies.shape
        unit = torch.cat(
            [
                torch.randn(waves, generator=rng),
                torch.empty(2 * features + 2).exponential_(generator=rng),
                torch.zeros(features + 1),
            ]
        )
        wall = (4 * features * float(self.width)) ** -0.5
        spreads = [waves**-0.5] * waves + [wall] * (2 * features + 2) + [features**-0.5] * features
        spread = torch.tensor([*spreads, FREE_OFFSET])
        return unit * spread, spread


@dataclass(frozen=True)
class Fields:
    """One field a run."""

    terms: FieldTerms
    weights: Tensor
    """`runs × terms × 1`."""

    def __call__(self, features: Tensor) -> Tensor:
        """`runs × m × f` to levels `runs × m`."""
        return (self.terms(features) @ self.weights)[..., 0]


@dataclass(frozen=True)
class Roughness:
    size: float
    """The scale of a field before it meets the data, in levels."""
    features: Tensor
    """`n × f`: of the rows of the data."""
    residuals: Tensor
    """`n`: what the fit leaves of their levels."""
    noise: Tensor
    """`n`: the standard deviation of the noise in those."""

    @classmethod
    def matching(
        cls, misfit: float, features: Tensor, residuals: Tensor, noise: Tensor
    ) -> "Roughness":
        """Scaled so that a field's leave-one-out variance matches the fit's held-out misfit."""
        designs = features.unique(dim=0)
        rng = torch.Generator().manual_seed(0)
        variance = 1.0
        if len(designs) > 1:
            variance = fmean(_held_out_variance(designs, rng) for _ in range(CALIBRATIONS))
        return cls(misfit / math.sqrt(variance), features, residuals, noise)

    def fields(self, seeds: Sequence[int]) -> Fields:
        """One field a seed. They are drawn on the CPU, so that every device gets the same."""
        drawn = map(self._field, seeds)
        *terms, weights = (torch.stack(part).to(self.features) for part in zip(*drawn, strict=True))
        return Fields(FieldTerms(*terms), weights)

    def _field(self, seed: int) -> tuple[Tensor, ...]:
        rng = torch.Generator().manual_seed(derive(seed, "roughness"))
        rows, terms = len(self.features), FieldTerms.draw(self.features, rng)
        weights, spread = (self.size * each.double() for each in terms.prior(rng))
        basis, noise = terms(self.features.to(terms.phases)).double(), self.noise.cpu().double()
        miss = self.residuals.cpu() - basis @ weights - noise * torch.randn(rows, generator=rng)
        gain = (basis * spread.square()).T
        covariance = basis @ gain + (noise.square() + (SLACK * self.size) ** 2 + 1e-30).diag()
        weights += gain @ torch.linalg.solve(covariance, miss)
        return terms.frequencies, terms.phases, terms.width, weights[:, None]


def _held_out_variance(designs: Tensor, rng: torch.Generator) -> float:
    """The mean leave-one-out variance of a field of size 1."""
    terms = FieldTerms.draw(designs, rng)
    basis = (terms(designs.to(terms.phases)) * terms.prior(rng)[1]).double()
    covariance = basis @ basis.T + SLACK**2 * torch.eye(len(designs))
    return float(covariance.inverse().diag().reciprocal().mean()) - SLACK**2


def _between(low: float, high: float, rng: torch.Generator) -> Tensor:
    """`1 × 1`, log-uniform."""
    return low * (high / low) ** torch.rand(1, 1, generator=rng)
