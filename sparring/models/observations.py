"""Evaluations as tensors: designs on the unit cube, each with a vector of outcomes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.study.history import Row
from sparring.study.limits import MAX_REAL
from sparring.study.space.cube import Space
from sparring.study.spec import Study


@dataclass
class Observations:
    """The rows of one run, or with a leading dimension those of a batch of runs."""

    x: Tensor
    """`… × n × d`. A design that is out of bounds lies outside the unit cube."""
    outcomes: Tensor
    """`… × n × (1 + k)`: the loss, and then the study's internals in the user's units. NaN marks
    one that is missing, and a run that failed has none."""

    @staticmethod
    def of(rows: Sequence[Row], study: Study, space: Space) -> "Observations":
        """The rows, on the device and in the precision of the space."""
        values = [
            [
                math.nan if row.value is None else study.objective.sign * row.value,
                *(row.internals.get(name, math.nan) for name in study.internals),
            ]
            for row in rows
        ]
        # The square of a value must be a float too, which that of the largest float is not.
        outcomes = torch.tensor(values, dtype=torch.float64).clamp(-MAX_REAL, MAX_REAL)
        outcomes = outcomes.reshape(len(rows), 1 + len(study.internals))
        x = space.encode_all([row.design for row in rows])
        return Observations(x, outcomes.to(space.device, space.dtype))

    @property
    def y(self) -> Tensor:
        """The losses, `… × n`."""
        return self.outcomes[..., 0]

    @property
    def internals(self) -> Tensor:
        """`… × n × k`."""
        return self.outcomes[..., 1:]

    def __len__(self) -> int:
        return self.x.shape[-2]

    def with_losses(self, y: Tensor) -> Self:
        return replace(self, outcomes=joined(y, self.internals))


def joined(y: Tensor, internals: Tensor) -> Tensor:
    """The outcomes `… × (1 + k)` of losses `…` and internals `… × k`."""
    return torch.cat([y[..., None], internals], dim=-1)


@dataclass(frozen=True)
class Column:
    """What the model of one goal learns from."""

    x: Tensor
    """`runs × n × f`: the designs' features."""
    y: Tensor
    """`runs × n`: the goal's values, NaN where they are missing."""
    outcomes: Tensor
    """`runs × n × (1 + k)`: all that those rows reported."""

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self.x[:, rows], self.y[:, rows], self.outcomes[:, rows])
