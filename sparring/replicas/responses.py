"""How replicas give the loss, and each internal that is an objective or has a limit.

Each has its own scale, noise and roughness, and leans on each formula that defines it as far as
that formula predicts its held-out values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from sparring.replicas.approximations.calibration import Calibration
from sparring.replicas.em import validation
from sparring.replicas.em.scales import Scale
from sparring.replicas.em.table import DataTable, centred_features
from sparring.replicas.noise import Noise, separate
from sparring.replicas.roughness import Roughness
from sparring.study.space.cube import Space

LOSS = -1
"""Its column among the measured ones."""


@dataclass(frozen=True)
class Blend:
    """The skeletons' prediction of one outcome, moved towards the formulas'."""

    name: str
    column: int
    """Among the measured ones."""
    scale: Scale
    bounds: tuple[float, float]
    """The levels that a formula may give it: those that were seen, with room to extrapolate."""
    shares: Tensor
    """`[runs ×] formulas`: how much of it each of those decides."""

    def blended(self, levels: Tensor, features: Tensor, formulas: Sequence[Calibration]) -> Tensor:
        """From the skeletons' levels `runs × m`, at `runs × m × f`."""
        others = [self.levels_by(each, each.outputs(features)[:, :, 0]) for each in formulas]
        return self.mixed(levels, others)

    def mixed(self, levels: Tensor, others: Sequence[Tensor]) -> Tensor:
        """Where a formula has no value, its share stays with the skeletons."""
        pairs = zip(others, self.shares[..., None].unbind(-2), strict=True)
        return levels + sum(
            share * (other.to(levels) - levels).nan_to_num() for other, share in pairs
        )

    def levels_by(self, fit: Calibration, outputs: Tensor) -> Tensor:
        """From a formula's `outputs × …`; NaN if it does not define the outcome."""
        if self.name not in (names := fit.formula.names):
            return torch.full_like(outputs[0], torch.nan)
        low, high = self.scale.values(outputs.new_tensor(self.bounds))
        return self.scale.levels(outputs[names.index(self.name)].clamp(low, high))


@dataclass(frozen=True)
class ResponseSurface(Blend):
    noise: Noise
    """The loss's has a column for each measured one. Any other's has its own alone."""
    roughness: Roughness
    r2: float
    """Of its levels, held out."""
    held_out: Tensor | None = None
    """Its level at each of the roughness's rows, from a fit that left that design out."""

    @classmethod
    def fit(
        cls,
        name: str,
        space: Space,
        table: DataTable,
        skeletons: validation.SkeletonFit,
        formulas: Sequence[tuple[Calibration, Tensor]],
        *,
        chain: bool,
    ) -> tuple[Self, Tensor]:
        """Given each formula's held-out `outputs × n`. It returns every member's error too."""
        column, features = skeletons.column, space.features(table.x)[None]
        levels, scale = table.measured[:, column], table.columns.get(name, table.scale)
        rows = levels.isfinite()
        low, high = (float(end) for end in levels[rows].aminmax())
        blend = Blend(name, column, scale, (2 * low - high, 2 * high - low), levels[:0])
        rivals = [
            blend.levels_by(fit, torch.stack([held_out, fit.outputs(features)[:, 0, 0]], dim=1))
            for fit, held_out in formulas
        ]
        errors = skeletons.errors
        for (fit, _), (held_out, _) in zip(formulas, rivals, strict=True):
            error = (held_out.where(held_out.isfinite(), skeletons.held_out) - levels).square()
            error = error.nanmean() + (0 if name in fit.formula.names else torch.inf)
            errors = torch.cat([errors, error[None].to(errors)])
        shares = validation.inverse_error_weights(errors)[len(skeletons.errors) :]
        blend = replace(blend, shares=shares)

        kept = slice(None) if column == LOSS else [column]
        own, residuals = replace(table, measured=table.measured[:, kept]), skeletons.residuals
        left = levels - blend.mixed(levels - residuals[..., column], rivals)
        residuals = torch.cat([residuals[..., kept][..., :-1], left[..., None]], dim=2)
        noise, misfit = separate(own, residuals, skeletons.noise_by_gp, chain=chain)
        scatter = noise.sd[-1] * noise.gain(levels - left[1])
        # A round's misfit is mostly its state's, so it says little of the gaps between designs.
        rough = Roughness if chain else Roughness.matching
        designs = centred_features(space, table.x)
        roughness = rough(misfit, designs[rows], left[1, rows], scatter[rows])
        held_out = blend.mixed(skeletons.held_out, [each[0] for each in rivals])[rows]
        # An outcome that never varies is predicted exactly.
        r2 = validation.r_squared(held_out, levels[rows]) if scale.spread else 1.0
        return cls(
            **vars(blend), noise=noise, roughness=roughness, r2=r2, held_out=held_out
        ), errors

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {
            "scale": Scale(**tree["scale"]),
            "bounds": tuple(tree["bounds"]),
            "noise": Noise(**tree["noise"]),
            "roughness": Roughness(**tree["roughness"]),
        }
        return cls(**tree | rebuilt)
