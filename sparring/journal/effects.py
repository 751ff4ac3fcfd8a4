"""What moving one input would do, as an answer's record keeps it. A new field needs a default."""

from dataclasses import dataclass
from typing import Any

from sparring.study.spec import Design


@dataclass(frozen=True)
class Move:
    """The change in an objective's mean if one input takes another setting."""

    setting: Any
    change: float
    low: float
    high: float
    """With `low`, a 95% interval that holds for all the moves of this input at once."""
    feasible: bool
    """Whether the model is confident that the limits hold there."""

    @property
    def clear(self) -> bool:
        """Whether the data show which way the change goes."""
        return self.low > 0 or self.high < 0


@dataclass(frozen=True)
class Effect:
    name: str
    moves: list[Move]
    """To the design's own setting, and to those that meet the constraints and lie near the data."""

    @property
    def peak(self) -> Move:
        """The largest clear change, or else the move that may matter most."""
        if clear := [move for move in self.moves if move.clear]:
            return max(clear, key=lambda move: abs(move.change))
        return max(self.moves, key=lambda move: move.high - move.low)


@dataclass(frozen=True)
class Effects:
    design: Design
    objectives: dict[str, list[Effect]]
    """The largest clear effects first. An objective is absent if its results are few or equal."""
    unaffected: list[str]
    """The objectives on which no input had a detectable effect."""
    tied: list[str]
    """The inputs that cannot move alone without breaking a constraint."""
    untried: list[str]
    """The inputs that could move, but only to where no run has succeeded."""
    wild: int
    """How many values were taken for penalties or accidents."""
