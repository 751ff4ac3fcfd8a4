"""Rare shocks on a replica, as zero-mean jumps: its mechanisms already fit their expectation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.models.noise.shocks import Shocks
from sparring.models.observations import Observations, joined
from sparring.replicas.em.table import centred_features
from sparring.study.space.cube import Space


@dataclass(frozen=True)
class Strikes:
    """Shocks like those that were seen, at the rate and scale of the nearest design in the data."""

    features: Tensor
    """`n × f`."""
    rates: Tensor
    """`n`."""
    scales: Tensor
    """`n`."""
    sizes: Tensor
    """`k`, at a scale of 1."""

    def draw(self, features: Tensor, rng: torch.Generator) -> Tensor:
        """`runs`, of mean 0, at `runs × f`."""
        nearest = torch.cdist(features, self.features).argmin(1)
        rates = self.rates[nearest]
        struck = torch.empty_like(rates).uniform_(generator=rng) < rates
        which = torch.randint(len(self.sizes), rates.shape, generator=rng, device=rng.device)
        return self.scales[nearest] * (struck * self.sizes[which] - rates * self.sizes.mean())

    @property
    def variance(self) -> float:
        """At a typical design."""
        rate, sizes = self.rates.median(), self.scales.median() * self.sizes
        return float(rate * sizes.square().mean() - (rate * sizes.mean()) ** 2)


def pool(space: Space, data: Observations) -> tuple[Observations, list[Strikes]]:
    """The data with recurring shocks spread over their neighbours, and the shocks themselves."""
    [shocks] = Shocks.of(space.features(data.x)[None].double(), data.y[None])
    if not shocks.recurring:
        return data, []
    used = data.y.isfinite()
    features = centred_features(space, data.x[used].to(space.dtype))
    strikes = []
    for each in shocks.recurring:
        scales, sizes = each.scales[used], each.sizes / each.scales[each.rows]
        rates = each.mean[used] / (scales * sizes.mean())
        strikes.append(Strikes(features, rates.clamp(max=1), scales, sizes))
    internals = data.internals.masked_fill(shocks.by_chance[:, None], torch.nan)
    return Observations(data.x, joined(shocks.cleaned + shocks.expected, internals)), strikes
