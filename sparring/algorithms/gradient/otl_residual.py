"""On-trajectory learning with residual feedback (Wang and Zhang, 2026, section 5.2)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Query, QueryResult
from sparring.algorithms.gradient.otl import OnTrajectory


class ResidualOnTrajectory(OnTrajectory):
    """Like otl, with one perturbation a step, compared with the last: cheaper, but noisier."""

    paired = False
    _previous: Tensor | None = None

    def branches(self, theta: Tensor, shift: Tensor, start: int | None) -> list[Query]:
        designs = self.space.project(torch.stack([theta + shift, theta]))  # (16), (10)
        return [Query(design, rounds=1, start=start) for design in designs]

    def learn(self, results: Sequence[QueryResult]) -> None:
        perturbed, centre = results
        self.observe(centre.query.design, centre.loss, rounds=1)
        if self._previous is not None:
            self.descend(
                perturbed.query.design - self.theta, perturbed.loss, self._previous
            )  # (15)
        self._previous = perturbed.loss

    def tell(self, results: Sequence[QueryResult]) -> None:
        if results[-1].query.start is None:
            self._previous = None  # It belongs to another trajectory.
        super().tell(results)
