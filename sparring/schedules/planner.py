"""What a planner sees of a race, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from sparring.schedules.race import Score
from sparring.schedules.schedule import Schedule

Author = Literal["llm", "numeric search", "baseline"]


@dataclass(frozen=True)
class Proposal:
    schedule: Schedule
    reason: str
    author: Author
    rescaled: bool = False
    """Whether its author's percentages did not add up, and were read as shares."""


@dataclass(frozen=True)
class Attempt:
    """A proposal, with how it did on the training replicas."""

    proposal: Proposal
    score: Score
    metrics: tuple[float, ...]
    progress: tuple[float, ...]
    """The share of the possible improvement reached after each quarter of the budget."""
    accepted: bool

    @property
    def schedule(self) -> Schedule:
        return self.proposal.schedule


@dataclass(frozen=True)
class Standings:
    """All that has been raced so far."""

    baselines: Sequence[Attempt]
    """Of this outer run, on its training replicas."""
    attempts: Sequence[Attempt]
    """Every proposal of every outer run, oldest first."""
    best: Attempt
    """The one to beat."""
    weights: Sequence[float]
    """Of the metrics in the score."""
    opening: bool = False
    """Whether this is an outer run's first proposal."""


class Planner(Protocol):
    def baselines(self, seed: int) -> list[str]:
        """The algorithms to race alone, for reference."""

    def propose(self, standings: Standings, seed: int) -> Proposal:
        """A schedule that may beat the best."""
