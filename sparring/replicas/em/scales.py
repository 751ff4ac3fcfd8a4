"""Between the user's units and the standardised levels on which replicas are fitted."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.replicas.em.mechanisms import Units, choose_family

FENCE = 50
"""A value this many inter-decile ranges beyond the deciles is an outlier."""
EVIDENCE_FOR_LOGARITHM = 5.0
"""In nats."""


def without_outliers(values: Tensor) -> Tensor:
    """`values[n]` in float64, with NaN for any so extreme that it would decide a fit alone."""
    values = values.double()
    seen = values[values.isfinite()]
    if len(seen) == 0:
        return torch.full_like(values, math.nan)
    low = seen.quantile(0.1, interpolation="higher")
    high = seen.quantile(0.9, interpolation="lower")
    reach = FENCE * (high - low if high > low else seen.max() - seen.min())
    return values.where((values >= low - reach) & (values <= high + reach), math.nan)


@dataclass(frozen=True)
class Scale:
    """level = (value − centre) / spread; given a floor, log(value − floor) stands for the value."""

    centre: float
    spread: float
    floor: float | None = None
    ceiling: float | None = None
    """The highest level that is exponentiated."""

    @classmethod
    def of(cls, values: Tensor, floor: float | None = None) -> "Scale":
        """The scale on which `values[n]`, NaN aside, have mean 0 and variance 1."""
        seen = values[values.isfinite()].double()
        seen = seen if floor is None else (seen - floor).log()
        offsets = seen - seen[0]
        centre, spread = float(seen[0] + offsets.mean()), float(offsets.std(correction=0))
        ceiling = None if floor is None else (float(seen.max()) - centre) / spread + 1
        return cls(centre, spread, floor, ceiling)

    def levels(self, values: Tensor) -> Tensor:
        values = values.double() if self.floor is None else (values.double() - self.floor).log()
        return (values - self.centre) / (self.spread or 1.0)

    def values(self, levels: Tensor) -> Tensor:
        """The inverse of `levels`, in float64, so that a large offset costs no precision."""
        if self.floor is None:
            return levels.double() * self.spread + self.centre
        return (levels.double().clamp(max=self.ceiling) * self.spread + self.centre).exp() + (
            self.floor
        )

    def slope(self, values: Tensor) -> Tensor:
        """How much of the user's unit one level is worth, at `values`."""
        if self.floor is None:
            return torch.full_like(values, self.spread)
        return (values - self.floor) * self.spread


def loss_scale(losses: Tensor, causes: Tensor, rng: torch.Generator) -> Scale:
    """A plain or a logarithmic scale: whichever `causes[n, p]` explain `losses[n]` better on."""
    plain = Scale.of(losses)
    lowest, median = float(losses.min()), float(losses.median())
    floors = [lowest - share * (median - lowest) for share in (0.1, 1.0)]
    floors = [floor for floor in (0.0, *floors) if floor < lowest]
    if not floors or plain.levels(losses).pow(3).mean() < 1:
        return plain
    units = Units.draw(causes.shape[1], rng)
    rows = torch.ones_like(losses, dtype=torch.bool)[None]

    def code_length(scale: Scale) -> float:
        error = choose_family(units, causes, scale.levels(losses), rows).error
        nats = float((scale.slope(losses) * error.sqrt()).log().sum())
        return nats if scale is plain else nats + EVIDENCE_FOR_LOGARITHM

    return min([plain, *(Scale.of(losses, floor) for floor in floors)], key=code_length)
