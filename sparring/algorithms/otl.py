"""On-trajectory learning (Wang and Zhang, 2026, section 4.3, Algorithm 1)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Query, Result
from sparring.algorithms.descent import Descent
from sparring.algorithms.protocol import Problem


class OnTrajectory(Descent):
    """Gradient steps from one-round trials along a trajectory: quick, but blind to slow effects."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if problem.chain else "it needs a chain, that is, a `step` simulator"

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        plus, minus, centre = self.space.project(torch.stack([theta + shift, theta - shift, theta]))
        start = self.archive.latest
        return [
            Query(plus, rounds=1, start=start),  # (7)
            Query(minus, rounds=1, start=start, twin=True),
            Query(centre, rounds=1, start=start),  # (10)
        ]

    def tell(self, results: Sequence[Result]) -> None:
        plus, minus, centre = results
        self.observe(centre.query.design, centre.loss, rounds=1)
        self.descend(plus.query.design - minus.query.design, plus.loss, minus.loss)
