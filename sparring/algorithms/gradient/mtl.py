"""Multi-trajectory learning (Wang and Zhang, 2026, Algorithm 2; sections 4.2, 5.2 and 7.4).

The paper keeps only a trajectory's last round. A whole evaluation, which is the mean after the
warm-up, costs the same, is less noisy, and is of use to the next algorithm.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Query, QueryResult
from sparring.algorithms.gradient.descent import Descent


class MultiTrajectory(Descent):
    """Gradient steps from pairs of whole evaluations on the same seed: a local search."""

    def tell(self, results: Sequence[QueryResult]) -> None:
        plus, minus = results
        middle = (plus.query.design + minus.query.design) / 2
        self.observe(middle, torch.stack([plus.loss, minus.loss]).nanmean(dim=0), plus.cost)
        self.descend(plus.query.design - minus.query.design, plus.loss, minus.loss)


class ResidualMultiTrajectory(Descent):
    """Like mtl, with one evaluation a step, compared with the one before: cheaper, but noisier."""

    paired = False

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        """The first evaluation has none to be compared with, so it is made at θ itself."""
        return [Query(self.space.project(theta if self._previous is None else theta + shift))]

    def tell(self, results: Sequence[QueryResult]) -> None:
        [perturbed] = results
        self.observe(perturbed.query.design, perturbed.loss, perturbed.cost)
        self.descend_residual(perturbed)
