"""The plan of a real run: which algorithm runs until how much is spent."""

from typing import NamedTuple

from pydantic import BaseModel

from sparring.schedules.schedule import Schedule

PILOT = "pilot"
CONFIRMATION = "confirmation"


class Phase(NamedTuple):
    algorithm: str
    until: int


class Plan(BaseModel):
    """Entries refer to phases by position, so a phase that has begun keeps its place."""

    phases: list[Phase] = []
    budget: int = 0
    shares: list[tuple[str, int]] = []
    """The schedule as the user sees it, in which confirmation is part of the search."""
    requested: str | None = None
    """The `--schedule` that it came from, if it was not raced."""
    race: str | None = None
    """The record of the race that it follows, if any."""
    reviewed: int = 0
    """What had been spent when the run was last compared with that race."""

    @property
    def schedule(self) -> Schedule:
        return Schedule.of(self.shares, sum(size for _, size in self.shares))

    @property
    def closed(self) -> bool:
        """Whether the end of the budget has been given out."""
        return not self.shares or self.phases[-1].until == self.budget

    def remainder(self, spent: int) -> Schedule:
        """The part of the schedule that comes after `spent`."""
        ends = self.schedule.ends(self.budget - self.schedule.budget)
        shares = zip(self.schedule.phases, ends, strict=True)
        left = [(name, min(size, max(end - spent, 0))) for (name, size), (_, end) in shares]
        return Schedule.of(left, self.budget - spent)

    def add_pilot(self, size: int) -> None:
        self.budget += size
        self.phases.append(Phase(PILOT, self.budget))

    def extend(self, schedule: Schedule, reserve: int) -> None:
        """Add a schedule, but hold back `reserve`. The last phases pay, yet keep a part."""
        start, self.budget = self.budget, self.budget + schedule.budget
        for algorithm, end in schedule.ends(start):
            latest = self.budget - reserve - (self.budget - end) // 2
            self.phases.append(Phase(algorithm, max(min(end, latest), start)))
        self.shares += schedule.phases

    def close(self, reserve: int) -> None:
        """Give `reserve` to confirmation. If it finds no noise, the search has the rest back."""
        last = self.phases.pop().algorithm
        self.phases += [
            Phase(last, self.budget - reserve),
            Phase(CONFIRMATION, self.budget),
            Phase(last, self.budget),
        ]

    def cut(self, phase: int, spent: int) -> None:
        """Drop all that has not been spent, where `phase` is the last that has begun."""
        self.phases = [Phase(name, min(until, spent)) for name, until in self.phases[: phase + 1]]
        excess, self.budget = self.budget - spent, spent
        while excess > 0 and self.shares:
            name, size = self.shares.pop()
            if size > excess:
                self.shares.append((name, size - excess))
            excess -= size
