"""Internals that are objectives or have a limit, replicated with as much care as the loss.

Each has its own scale, noise and roughness, and leans on each formula that defines it as far as
that formula predicts its held-out values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from sparring.replicas.approximations.members import Member, blend
from sparring.replicas.em import validation
from sparring.replicas.em.scales import Scale
from sparring.replicas.em.table import DataTable, centred_features
from sparring.replicas.noise import Noise, separate
from sparring.replicas.roughness import Roughness
from sparring.study.space.cube import Space


@dataclass(frozen=True)
class OutcomeModel:
    name: str
    column: int
    """Among the measured ones."""
    scale: Scale
    bounds: tuple[float, float]
    """The levels that a formula may give it."""
    shares: Tensor
    """`formulas`: how much of it each of those decides."""
    noise: Noise
    roughness: Roughness
    r2: float
    """Held out."""

    @classmethod
    def fit(
        cls,
        name: str,
        space: Space,
        table: DataTable,
        residuals: Tensor,
        formulas: Sequence[tuple[Member, Tensor]],
        *,
        chain: bool,
    ) -> Self:
        """From the skeletons' `residuals[2, n, measured]`, and each formula's held-out outputs."""
        column, scale = [*table.columns].index(name), table.columns[name]
        levels, features = table.measured[:, column], space.features(table.x)[None]
        rows = levels.isfinite()
        low, high = (float(end) for end in levels[rows].aminmax())
        bounds = 2 * low - high, 2 * high - low
        own = levels - residuals[..., column]

        def predictions(member: Member, held_out: Tensor) -> Tensor:
            outputs = torch.stack([held_out, member.fit.outputs(features)[:, 0, 0]], dim=1)
            return _levels(name, member, outputs, scale, bounds).to(own)

        rivals = [predictions(*each) for each in formulas]
        misses = (each[0].where(each[0].isfinite(), own[0]) - levels for each in (own, *rivals))
        errors = torch.stack([each[rows].square().mean() for each in misses])
        defined = [True, *(name in member.fit.formula.internals for member, _ in formulas)]
        errors = errors.masked_fill(~errors.new_tensor(defined).bool(), torch.inf)
        shares = validation.inverse_error_weights(errors)[1:]
        left = (levels - blend(own, rivals, shares))[:, rows]

        alone = replace(
            table, x=table.x[rows], given=table.given[rows], measured=levels[rows, None]
        )
        by_gp = validation.gp_held_out(alone, levels[rows])[1]
        noise, misfit = separate(alone, left[..., None], by_gp, chain=chain)
        scatter = noise.sd[-1] * noise.gain(levels[rows] - left[1])
        rough = Roughness if chain else Roughness.matching
        roughness = rough(misfit, centred_features(space, alone.x), left[1], scatter)
        # An outcome that never varies is predicted exactly.
        r2 = validation.r_squared(levels[rows] - left[0], levels[rows]) if scale.spread else 1.0
        return cls(name, column, scale, bounds, shares, noise, roughness, r2)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {
            "scale": Scale(**tree["scale"]),
            "bounds": tuple(tree["bounds"]),
            "noise": Noise(**tree["noise"]),
            "roughness": Roughness(**tree["roughness"]),
        }
        return cls(**tree | rebuilt)

    def blended(self, levels: Tensor, features: Tensor, formulas: Sequence[Member]) -> Tensor:
        """The skeletons' levels `runs × m`, moved towards the formulas' at `runs × m × f`."""
        others = [
            _levels(self.name, each, each.fit.outputs(features)[:, :, 0], self.scale, self.bounds)
            for each in formulas
        ]
        return blend(levels, others, self.shares).to(levels)


def _levels(
    name: str, member: Member, outputs: Tensor, scale: Scale, bounds: tuple[float, float]
) -> Tensor:
    """One internal's, from a formula's `outputs × …`; NaN if the formula does not define it."""
    if name not in (defined := member.fit.formula.internals):
        return torch.full_like(outputs[0], torch.nan)
    low, high = scale.values(outputs.new_tensor(bounds))
    return scale.levels(outputs[1 + defined.index(name)].clamp(low, high))
