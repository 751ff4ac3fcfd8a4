"""The real run's queries and their results, in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from statistics import fmean, mean
from typing import Any

from sparring.journal.settings import Setting
from sparring.simulators.protocol import Round, State
from sparring.simulators.steady_state import warm_up
from sparring.study.best import BestSoFar
from sparring.study.history import Row
from sparring.study.spec import Design, Study

PROBE = "probe"
"""The purpose of a call that worked once, made again to see whether the simulator still works."""


@dataclass
class Entry:
    """A query in the user's units, with those of its rounds that have finished."""

    id: int
    leader: int
    """The first of the queries that were asked together."""
    phase: int
    algorithm: str
    purpose: str
    evaluation: bool
    """False for bare rounds of a chain."""
    cost: int
    start: int | None
    seed: int
    design: Design
    rounds: list[Round] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return len(self.rounds) == self.cost

    @property
    def is_probe(self) -> bool:
        return self.purpose == PROBE


@dataclass(frozen=True)
class Correction:
    """What an entry held before it was amended."""

    entry: int
    design: Design
    results: list[dict[str, Any] | None]


CORRECTIONS = Setting[list[Correction]]("corrections", list[Correction], [])


def as_row(entry: Entry, study: Study) -> Row:
    """A finished entry's means after the warm-up, as a row of history."""
    return _means(entry.design, entry.rounds[warm_up(entry.cost) :], study)


def _means(design: Design, rounds: Sequence[Round], study: Study) -> Row:
    states = [paid.state for paid in rounds if paid.state]
    means = {
        name: _mean(values)
        for name in (study.objective.name, *study.internals)
        if (values := [state[name] for state in states if isinstance(state.get(name), int | float)])
    }
    return Row(design, means.pop(study.objective.name, None), means)


def evaluations(entries: Sequence[Entry], study: Study) -> list[Row]:
    return [as_row(entry, study) for entry in entries if entry.evaluation and entry.finished]


def single_rounds(entries: Sequence[Entry], study: Study) -> list[Row]:
    """A row for each round of a chain that was bought outside any evaluation."""
    return [
        _means(entry.design, [paid], study)
        for entry in entries
        if not entry.evaluation and not entry.is_probe
        for paid in entry.rounds
    ]


def latest_state(entry: Entry, entries: Sequence[Entry]) -> State | None:
    """Where an entry's chain stands. A failed round leaves it where it was."""
    while not (states := [paid.state for paid in entry.rounds if paid.state]):
        if entry.start is None:
            return None
        entry = entries[entry.start]
    return states[-1]


def state_at_start(entry: Entry, entries: Sequence[Entry]) -> State | None:
    """The state from which an entry's first round is played."""
    return None if entry.start is None else latest_state(entries[entry.start], entries)


def age_at_start(entry: Entry, entries: Sequence[Entry]) -> int:
    """How many rounds an entry's trajectory had before it."""
    age = 0
    while entry.start is not None:
        entry = entries[entry.start]
        age += entry.cost
    return age


def steps(entries: Sequence[Entry]) -> Iterator[tuple[Entry, State | None, State]]:
    """Each successful round: its entry, the state before it, and the state after it."""
    for entry in entries:
        before = state_at_start(entry, entries)
        for paid in entry.rounds:
            if paid.state:
                yield entry, before, paid.state
                before = paid.state


@dataclass(frozen=True)
class Point:
    """The real run after one more evaluation's worth of rounds."""

    spent: int
    algorithm: str
    value: float | None
    """The mean objective of those rounds, unless they all failed."""
    feasible: bool
    """Whether the runs of its design, up to this one, meet the limits."""
    best: float | None
    """The best feasible value so far, if there is one."""


def trajectory(entries: Sequence[Entry], study: Study, since: int = 0) -> list[Point]:
    """Progress on the budget axis, the same for whole evaluations and for bare rounds."""
    done = [*takewhile(lambda entry: entry.finished, entries)]
    owners = [entry for entry in done for _ in entry.rounds]
    rounds = [paid for entry in done for paid in entry.rounds]
    points, best = [], BestSoFar(study)
    for spent in range(since + study.rounds, len(rounds) + 1, study.rounds):
        last, window = owners[spent - 1], rounds[spent - study.rounds : spent]
        feasible = best.add(row := _means(last.design, window, study))
        points.append(Point(spent, last.algorithm, row.value, feasible, best.value))
    return points


def _mean(values: Sequence[float]) -> float:
    try:
        return fmean(values)
    except OverflowError:  # The sum of the largest floats is none, though their mean is.
        return mean(values)
