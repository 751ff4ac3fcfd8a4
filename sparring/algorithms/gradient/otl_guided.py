"""On-trajectory learning with guided perturbation (Wang and Zhang, 2026, section 5.1).

Equation 12 lacks the factor d of equation 6. The step here has it, so that this turns into plain
on-trajectory learning as the guidance fades.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.gradient.descent import DescentSettings
from sparring.algorithms.gradient.otl import OnTrajectory
from sparring.algorithms.protocol import Problem


@dataclass(frozen=True)
class GuidedSettings(DescentSettings):
    first_share: float = 0.5  # 1 − w₀
    fading: float = 0.9  # ρ
    faded: float = 0.01
    """A share below this is not worth the calls to `cost`."""


class GuidedOnTrajectory(OnTrajectory):
    """Like otl, but its first perturbations lean along the gradient of the cost formula."""

    settings: GuidedSettings = GuidedSettings()
    rivals_surrogates = False

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if problem.chain and problem.guide is None:
            return 'it needs `cost = "file.py:name"` in [simulator], to take its direction from'
        return super().objection(problem)

    def direction(self, rng: torch.Generator) -> Tensor:
        """u ~ N(0, Σ). The runs of a race share one φ, taken at their median design."""
        isotropic = super().direction(rng)
        share = self.settings.first_share * self.settings.fading**self.iteration
        if share < self.settings.faded or self.problem.guide is None:
            return isotropic
        reports = (result.report for result in reversed(self.archive.results))
        phi = self.problem.guide(self.theta.median(dim=0).values, next(filter(None, reports), None))
        return guided(isotropic, phi, share, self.space.normal((len(isotropic), 1), rng))


def guided(isotropic: Tensor, phi: Tensor, share: float, normal: Tensor) -> Tensor:
    """Equation 11 with w = 1 − `share`, from draws `n × d` of N(0, I/d) and `n × 1` of N(0, 1)."""
    if not phi.any():
        return isotropic
    phi = phi / phi.abs().max()  # or its squares could overflow
    return (1 - share) ** 0.5 * isotropic + share**0.5 * normal * phi / phi.norm()
