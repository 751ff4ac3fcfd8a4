"""Multi-trajectory learning with residual feedback (Wang and Zhang, 2026, sections 5.2, 7.4)."""

from collections.abc import Sequence

from torch import Tensor

from sparring.algorithms.archive import Query, QueryResult
from sparring.algorithms.gradient.descent import Descent


class ResidualMultiTrajectory(Descent):
    """Like mtl, with one evaluation a step, compared with the one before: cheaper, but noisier."""

    paired = False
    _previous: Tensor | None = None

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        """The first evaluation has none to be compared with, so it is made at θ itself."""
        return [Query(self.space.project(theta if self._previous is None else theta + shift))]

    def tell(self, results: Sequence[QueryResult]) -> None:
        [perturbed] = results
        self.observe(perturbed.query.design, perturbed.loss, perturbed.cost)
        if self._previous is not None:
            self.descend(
                perturbed.query.design - self.theta, perturbed.loss, self._previous
            )  # (15)
        self._previous = perturbed.loss
