"""Rare shocks on a replica, as zero-mean jumps: its mechanisms already fit their expectation."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sparring.gp.shocks import Shocks
from sparring.replicas.em.table import centred_features
from sparring.study.space.cube import Space
from sparring.study.space.observations import Observations


@dataclass(frozen=True)
class Strikes:
    """Shocks of the sizes that were seen, at the rate of the nearest design in the data."""

    features: Tensor
    """`n × f`."""
    rates: Tensor
    """`n`."""
    sizes: Tensor
    """`k`."""

    def draw(self, features: Tensor, rng: torch.Generator) -> Tensor:
        """`runs`, of mean 0, at `runs × f`."""
        rates = self.rates[torch.cdist(features, self.features).argmin(1)]
        struck = torch.empty_like(rates).uniform_(generator=rng) < rates
        which = torch.randint(len(self.sizes), rates.shape, generator=rng, device=rng.device)
        return struck * self.sizes[which] - rates * self.sizes.mean()

    @property
    def variance(self) -> float:
        """At a typical design."""
        rate = self.rates.median()
        return float(rate * self.sizes.square().mean() - (rate * self.sizes.mean()) ** 2)


def pool(space: Space, data: Observations) -> tuple[Observations, list[Strikes]]:
    """The data with recurring shocks spread over their neighbours, and the shocks themselves."""
    [shocks] = Shocks.of(space.features(data.x)[None].double(), data.y[None])
    if not shocks.exposures:
        return data, []
    used = data.y.isfinite()
    features = centred_features(space, data.x[used].to(space.dtype))
    strikes = [
        Strikes(features, (each.mean[used] / each.sizes.mean()).clamp(max=1), each.sizes)
        for each in shocks.exposures
    ]
    internals = data.internals.masked_fill(shocks.struck[:, None], torch.nan)
    return replace(data, y=shocks.calm + shocks.expected, internals=internals), strikes
