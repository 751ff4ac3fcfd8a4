"""Multi-trajectory learning (Wang and Zhang, 2026, section 4.2, Algorithm 2).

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

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        plus, minus = self.space.project(torch.stack([theta + shift, theta - shift]))
        # One design run twice on one seed would pass for proof that there is no noise.
        return [Query(plus), Query(minus, twin=not plus.equal(minus))]

    def tell(self, results: Sequence[QueryResult]) -> None:
        plus, minus = results
        middle = (plus.query.design + minus.query.design) / 2
        self.observe(middle, torch.stack([plus.loss, minus.loss]).nanmean(dim=0), plus.cost)
        self.descend(plus.query.design - minus.query.design, plus.loss, minus.loss)
