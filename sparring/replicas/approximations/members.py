"""Formulas as members of the ensemble, beside the skeletons that EM has fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from sparring.replicas.approximations.calibration import Calibration, ErrorScale
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.em.scales import Scale
from sparring.seeds import derive
from sparring.study.space.cube import Space
from sparring.study.spec import Approximation


@dataclass(frozen=True)
class Member:
    """A formula that was fitted to a single run."""

    fit: Calibration
    scale: Scale
    bounds: tuple[float, float]
    """The losses that it may predict: those that were seen, with room to extrapolate."""

    @classmethod
    def of(cls, fit: Calibration, scale: Scale, levels: Tensor) -> Self:
        low, high = levels.aminmax()
        bounds = scale.values(torch.stack([2 * low - high, 2 * high - low]))
        return cls(fit, scale, (float(bounds[0]), float(bounds[1])))

    def levels_of(self, losses: Tensor) -> Tensor:
        return self.scale.levels(losses.clamp(*self.bounds))

    def levels(self, features: Tensor) -> Tensor:
        """`runs × m` at `runs × m × f`; NaN where the formula has no value."""
        return self.levels_of(self.fit.outputs(features)[0, :, 0]).to(features.dtype)

    def drawn(self, seeds: Sequence[int]) -> Self:
        """With constants of its own for each seed, so that no search knows the ones it meets."""
        deviations = self.fit.deviations[0]
        generators = (torch.Generator().manual_seed(derive(seed, "constants")) for seed in seeds)
        draws = torch.stack([torch.randn(len(deviations), generator=rng) for rng in generators])
        parameters = self.fit.parameters + draws.to(deviations) @ deviations
        return replace(self, fit=replace(self.fit, parameters=parameters))

    def to_tree(self) -> dict[str, Any]:
        approximation = self.fit.formula.approximation.model_dump()
        fit = vars(self.fit) | {"formula": approximation, "scale": vars(self.fit.scale)}
        return {"fit": fit, "scale": vars(self.scale), "bounds": self.bounds}

    @classmethod
    def from_tree(cls, tree: dict[str, Any], space: Space) -> Self:
        fit = tree["fit"]
        formula = Formula(Approximation.model_validate(fit["formula"]), space)
        fit = Calibration(**fit | {"formula": formula, "scale": ErrorScale(**fit["scale"])})
        return cls(fit, Scale(**tree["scale"]), tuple(tree["bounds"]))


def blend(levels: Tensor, others: Sequence[Tensor], weights: Tensor) -> Tensor:
    """The skeletons' `… × m` levels, moved towards each formula's by `… × formulas` weights.

    Where a formula has no value, its weight stays with the skeletons.
    """
    pairs = zip(others, weights[..., None].unbind(-2), strict=True)
    return levels + sum(weight * (other - levels).nan_to_num() for other, weight in pairs)
