"""What a study asks of its outcomes: objectives to lower, and limits to keep."""

from collections.abc import Mapping, Sequence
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

    def of(self, outcomes: "Tensor | Sequence[Tensor] | Mapping[int, Tensor]") -> "Tensor":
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

    @property
    def is_plain(self) -> bool:
        """Whether there is one objective and no limit, so that a result's loss says it all."""
        return len(self.all) == 1

    def values(self, outcomes: "Tensor") -> "Tensor":
        """`… × goals`, from `… × outcomes`."""
        values = outcomes.new_empty(*outcomes.shape[:-1], len(self.all))
        for column, goal in enumerate(self.all):
            values[..., column] = goal.of(outcomes.unbind(-1))
        return values

    @classmethod
    def of(cls, study: Study) -> Self:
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
                for each in limits_of(study)
            ),
        )


LOWEST_LOSS = Goals((Goal({0: 1.0}),), (None,), ())


def decisive_internals(study: Study) -> list[str]:
    """Those that are objectives, or have a limit."""
    names = {each.name for each in study.objectives}.union(
        *(c.coefficients for c in limits_of(study))
    )
    return [name for name in study.internals if name in names]
