"""Evaluations as tensors: designs on the unit cube, and losses to minimise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.study.history import Row
from sparring.study.limits import MAX_REAL
from sparring.study.space.cube import Space
from sparring.study.spec import Study


@dataclass(frozen=True)
class Observations:
    x: Tensor
    """n × d. A design that is out of bounds lies outside the unit cube."""
    y: Tensor
    """n losses, NaN where the run failed."""
    internals: Tensor
    """n × k, in the study's order and the user's units, NaN where not reported."""

    @classmethod
    def of(cls, rows: Sequence[Row], study: Study, space: Space) -> Self:
        """The rows, on the device and in the precision of the space."""
        sign = study.objective.sign
        losses = [math.nan if row.value is None else sign * row.value for row in rows]
        internals = [[row.internals.get(k, math.nan) for k in study.internals] for row in rows]

        def bounded(values: Sequence[object]) -> Tensor:
            """Within the size whose square is still a float, which the largest float's is not."""
            exact = torch.tensor(values, dtype=torch.float64).clamp(-MAX_REAL, MAX_REAL)
            return exact.to(space.device, space.dtype)

        return cls(
            space.encode_all([row.design for row in rows]),
            bounded(losses),
            bounded(internals).reshape(len(rows), len(study.internals)),
        )

    def __len__(self) -> int:
        return len(self.y)
