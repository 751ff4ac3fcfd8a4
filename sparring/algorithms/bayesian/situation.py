"""What an acquisition function is built from, at one step of a search."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sparring.algorithms.bayesian.hypervolume import cells_of
from sparring.algorithms.candidates import Risk
from sparring.algorithms.maximise import HASTY, THOROUGH, Box, Criterion, Effort, maximise
from sparring.models.choice import SURE
from sparring.models.outcomes import OutcomeModel

PENALTY = 1e3
"""For each nat by which a design falls short of being safe."""


@dataclass(frozen=True)
class Situation:
    """Designs are `runs × m × d`. Objectives are measured in the levels of their processes."""

    model: OutcomeModel
    anchors: Tensor
    """The best designs so far, from which searches of the model start."""
    front: Tensor
    """The designs from which gains count: the best that are safe, and those that are pending."""
    reference: Tensor
    """`runs × 1 × objectives`: the losses beyond which a gain is of no interest."""
    box: Box
    risk: Risk
    optimism: float
    """The factor on every standard deviation of an objective."""
    progress: float
    """The share of the budget that is spent."""
    thorough: bool
    rng: torch.Generator

    @property
    def effort(self) -> Effort:
        return THOROUGH if self.thorough else HASTY

    def predict(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The means and standard deviations of the objectives, each `runs × m × objectives`."""
        x = self.model.space.features(designs)
        means, variances = zip(*(each.predict(x) for each in self.model.objectives), strict=True)
        return torch.stack(means, dim=2).double(), torch.stack(variances, dim=2).double().sqrt()

    def mean(self, designs: Tensor) -> Tensor:
        x = self.model.space.features(designs)
        return torch.stack([each.mean(x) for each in self.model.objectives], dim=2).double()

    @cached_property
    def reached(self) -> Tensor:
        """`runs × k × objectives`: the means of the front."""
        return self.mean(self.front)

    @cached_property
    def noise(self) -> Tensor:
        """`runs × 1 × objectives`: the standard deviation of a result."""
        return torch.stack([each.noise for each in self.model.objectives], dim=2).double().sqrt()

    def cells(self, front: Tensor) -> Tensor:
        """Boxes that tile what a front of `runs × k × objectives` levels leaves undominated."""
        pairs = zip(self.model.objectives, self.reference.unbind(2), strict=True)
        reference = torch.stack([process.scaling.apply(loss) for process, loss in pairs], dim=2)
        return cells_of(front, reference, thorough=self.thorough)

    def shortfall(self, designs: Tensor) -> Tensor:
        """`runs × m`: 0 for a design that is sure to meet the limits and not to fail, else more."""
        return PENALTY * (
            (math.log(SURE) - self.model.log_chance(designs)).relu() + self.risk(designs)
        )

    def best(self, criterion: Criterion, starts: Tensor) -> Tensor:
        """The designs of the region that score highest, best first."""
        return maximise(criterion, self.model.space, starts, self.effort, self.rng, self.box)
