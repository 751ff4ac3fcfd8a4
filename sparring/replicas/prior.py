"""The ensemble's mean as a prior for the model of a goal in the real search."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from sparring.replicas.em.table import centred
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.responses import ResponseSurface
from sparring.study.goals import Goal

SAME_DESIGN = 1e-4
"""In centred features. An ensemble keeps its designs in single precision."""


@dataclass(frozen=True)
class EnsemblePrior:
    ensemble: Ensemble
    goal: Goal
    responses: dict[int, ResponseSurface]
    """The goal's terms, by their positions among the outcomes."""
    x: Tensor
    """`runs × n × f`: the features of the rows that will weigh it."""
    is_flexible: ClassVar[bool] = True

    @classmethod
    def of(cls, ensemble: Ensemble, goal: Goal, x: Tensor) -> Self | None:
        """None if it was fitted to single rounds, or holds no held-out predictions of the goal."""
        model, study = ensemble.model, ensemble.space.study
        known = {
            each.name: each for each in (model.loss, *model.outcomes) if each.held_out is not None
        }
        terms = {at: (study.objective.name, *study.internals)[at] for at in goal.weights}
        if ensemble.has_state or not known.keys() >= {*terms.values()}:
            return None
        return cls(ensemble, goal, {at: known[name] for at, name in terms.items()}, x)

    @property
    def optimism(self) -> Tensor:
        """Rows are known by their designs, since some may have been added, edited or removed.

        Any row at a design that the ensemble was fitted to gets that design's held-out prediction.
        """
        changes = {}
        for (at, response), seen in zip(self.responses.items(), self._means(self.x), strict=True):
            designs = response.roughness.features.to(self.x)
            distance, nearest = torch.cdist(centred(self.x), designs[None], p=torch.inf).min(2)
            assert response.held_out is not None
            held_out = response.scale.values(response.held_out)[nearest]
            changes[at] = (held_out - seen).where(distance < SAME_DESIGN, 0)
        return self.goal.of(changes) + self.goal.bound

    def __call__(self, features: Tensor) -> Tensor:
        return self.goal.of(dict(zip(self.responses, self._means(features), strict=True)))[:, None]

    def _means(self, features: Tensor) -> list[Tensor]:
        return self.ensemble.mean(features, [*self.responses.values()])
