"""What a study asks of its outcomes: objectives to lower, and limits to keep."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from sparring.study.space.constraints import limits_of
from sparring.study.spec import Study

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Goal:
    """Σ weight × outcome − bound, where outcome 0 is the loss and the internals follow it."""

    weights: dict[int, float]
    bound: float = 0.0

    def of(self, outcomes: "Tensor | Mapping[int, Tensor]") -> "Tensor":
        """From outcomes by their positions. Those that it does not weigh may be NaN or absent."""
        first, *others = (weight * outcomes[at] for at, weight in self.weights.items())
        return sum(others, first) - self.bound


@dataclass(frozen=True)
class Goals:
    objectives: tuple[Goal, ...]
    """Each is a loss."""
    thresholds: tuple[float | None, ...]
    """For each of those, the loss beyond which a design is of no interest."""
    limits: tuple[Goal, ...]
    """Each is met if its mean is 0 or less."""

    @property
    def all(self) -> tuple[Goal, ...]:
        return (*self.objectives, *self.limits)

    def values(self, losses: "Tensor", internals: "Tensor") -> "Tensor":
        """`… × goals`, from losses `…` and internals `… × k`."""
        outcomes = dict(enumerate([losses, *internals.unbind(-1)]))
        values = internals.new_empty(*losses.shape, len(self.all))
        for column, goal in enumerate(self.all):
            values[..., column] = goal.of(outcomes)
        return values

    @classmethod
    def of(cls, study: Study) -> Self | None:
        """None for one objective with no limit on an outcome."""
        if not (limits := limits_of(study)) and not study.objectives:
            return None
        places = {name: at for at, name in enumerate((study.objective.name, *study.internals))}

        def goal(terms: dict[str, float], bound: float = 0.0) -> Goal:
            signs = {study.objective.name: study.objective.sign}
            return Goal({places[k]: w * signs.get(k, 1) for k, w in terms.items()}, bound)

        objectives = study.objectives or (study.objective,)
        thresholds = ((each.sign, getattr(each, "threshold", None)) for each in objectives)
        return cls(
            tuple(goal({each.name: each.sign}) for each in objectives),
            tuple(None if value is None else sign * value for sign, value in thresholds),
            tuple(
                goal({name: float(c) for name, c in each.coefficients.items()}, float(each.bound))
                for each in limits
            ),
        )


def decisive_internals(study: Study) -> list[str]:
    """Those that are objectives, or have a limit."""
    names = {each.name for each in study.objectives}.union(
        *(c.coefficients for c in limits_of(study))
    )
    return [name for name in study.internals if name in names]
