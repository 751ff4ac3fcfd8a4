"""All that is known of the system, and the tensors that algorithms and replicas learn it from."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import cast

import torch

from sparring.algorithms.archive import Purpose, Query, QueryResult
from sparring.journal.basis import fingerprint
from sparring.journal.entries import Entry, as_row, evaluations, steps
from sparring.models.observations import Observations
from sparring.replicas.data import Transitions
from sparring.simulators.protocol import State
from sparring.simulators.states import numbers
from sparring.study.designs import has_place
from sparring.study.goals import Goals
from sparring.study.history import Row
from sparring.study.limits import MAX_REAL
from sparring.study.space.cube import Space
from sparring.study.spec import Study


@dataclass(frozen=True)
class Evidence:
    study: Study
    space: Space
    history: list[Row]
    entries: list[Entry]
    """The real run's own queries, with their results."""

    @property
    def rows(self) -> list[Row]:
        paid = evaluations(self.entries, self.study)
        return self.history + [row for row in paid if has_place(row.design, self.study)]

    @property
    def evaluations(self) -> int:
        """How many of the rows succeeded."""
        return sum(row.value is not None for row in self.rows)

    @property
    def scarcest(self) -> int:
        """How many rows have measured the objective that the fewest have."""
        others = (each.name for each in self.study.objectives[1:])
        counts = [sum(name in row.internals for row in self.rows) for name in others]
        return min([self.evaluations, *counts])

    @property
    def rounds(self) -> int:
        """How many rounds of a chain succeeded."""
        return sum(1 for _ in _placed_steps(self.entries, self.study)) if self.study.chain else 0

    @property
    def fingerprint(self) -> str:
        """Of what replicas are fitted to. Released journals hold it, so it must stay as it is."""
        planner, goals = self.study.llm_for("planner"), Goals.of(self.study)
        return fingerprint(
            [asdict(row) for row in self.rows],
            self.rounds,
            self.study.model_dump(
                mode="json",
                include={"description", "objective", "internals"},
                exclude={"objective": {"equals"}},
            ),
            planner and planner.model,
            *(approximation.model_dump() for approximation in self.study.approximations),
            *([] if goals.is_plain and not self.study.objectives else [repr(goals)]),
        )

    def observations(self, rows: list[Row]) -> Observations:
        return Observations.of(rows, self.study, self.space)


def as_query(entry: Entry, space: Space) -> Query:
    rounds = None if entry.evaluation else entry.cost
    purpose = cast(Purpose, entry.purpose)
    return Query(space.encode(entry.design)[None], rounds, entry.start, purpose=purpose)


def as_result(entry: Entry, study: Study, space: Space) -> QueryResult:
    """A finished entry, as the result of a batch of one run."""
    sign, name = study.objective.sign, study.objective.name
    losses = [sign * paid.state[name] if paid.state else math.nan for paid in entry.rounds]
    reported = as_row(entry, study).internals
    internals = [reported.get(name, math.nan) for name in study.internals]
    report = next((paid.state for paid in reversed(entry.rounds) if paid.state), None)

    def row(values: list[float]) -> torch.Tensor:
        return torch.tensor([values], dtype=torch.float64, device=space.device)

    return QueryResult.of(
        as_query(entry, space),
        row(losses).clamp(-MAX_REAL, MAX_REAL),
        row(internals),
        row([]),
        report,
    )


def transitions(entries: list[Entry], study: Study, space: Space) -> Transitions:
    """The successful rounds of a chain, over the numbers that all its states have."""
    rounds = [
        (entry, numbers(before or {}), numbers(after))
        for entry, before, after in _placed_steps(entries, study)
    ]
    names = tuple(name for name in rounds[0][2] if all(name in after for *_, after in rounds))

    def table(states: list[dict[str, float]]) -> torch.Tensor:
        rows = [[state.get(name, math.nan) for name in names] for state in states]
        return torch.tensor(rows, dtype=torch.float64, device=space.device)

    before, after = table([state for _, state, _ in rounds]), table([state for *_, state in rounds])
    x = space.encode_all([entry.design for entry, *_ in rounds])
    y = study.objective.sign * after[:, names.index(study.objective.name)]
    return Transitions(x, before, after, y, names)


def _placed_steps(
    entries: list[Entry], study: Study
) -> Iterator[tuple[Entry, State | None, State]]:
    placed = {entry.id for entry in entries if has_place(entry.design, study)}
    return (step for step in steps(entries) if step[0].id in placed)
