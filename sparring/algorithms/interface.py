"""The public base class of a user's own algorithm. It imports nothing that is slow."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.random import Generator

    from sparring.algorithms.custom.search_space import SearchSpace


class Algorithm(ABC):
    """An ask/tell optimiser over designs in the study's own names and units.

    It is never stored: a run resumes by repeating its calls on a new instance. So draw every random
    number from `rng`, and keep all state on `self`.
    """

    def __init__(self, space: "SearchSpace", rng: "Generator") -> None:
        self.space = space
        self.rng = rng

    @abstractmethod
    def ask(self) -> Mapping[str, Any]:
        """The next design to try. One that is infeasible is moved to a feasible one near it."""

    def tell(self, design: dict[str, Any], loss: float) -> None:  # noqa: B027
        """Learn from an evaluation, which need not be of a design that this instance asked for.

        The loss is the objective, negated if that is maximised. A failure is `inf`. With limits or
        several objectives, it is one number that stands for them all.
        """
