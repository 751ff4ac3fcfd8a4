"""What a journal holds at one moment, gathered for the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

from sparring.errors import InputError
from sparring.journal.basis import digests
from sparring.journal.bill import Bill
from sparring.journal.derived import Derived
from sparring.journal.entries import Entry, Point, evaluations, trajectory
from sparring.journal.folder import AGENTS, SEED
from sparring.journal.journal import Journal
from sparring.journal.overlap import COUNT, history_basis, not_journalled, seen_and_new
from sparring.journal.plan import PLAN, Plan
from sparring.journal.records import (
    AdviceRecord,
    AnswerRecord,
    ApproximationRecord,
    RaceRecord,
    ReplicasRecord,
)
from sparring.journal.settings import IDENTITY
from sparring.journal.surrogates import SurrogatesRecord
from sparring.journal.usage import Tally, Usage
from sparring.journal.versions import version_warning
from sparring.study.best import BestSoFar
from sparring.study.designs import has_place
from sparring.study.history import Row, read_history
from sparring.study.space.constraints import limits_of
from sparring.study.spec import Design, Study


@dataclass(frozen=True)
class Stretch:
    """A part of the real run, whose best value is counted afresh, as a race's band is."""

    race: RaceRecord | None
    end: int
    points: list[Point]


@dataclass(frozen=True)
class Findings:
    study: Study
    history: list[Row]
    history_lost: bool
    entries: list[Entry]
    plan: Plan
    advice: AdviceRecord | None
    fits: list[ReplicasRecord]
    races: list[RaceRecord]
    surrogates: list[SurrogatesRecord]
    answer: AnswerRecord | None
    usage: dict[str, Usage]
    bill: Bill
    agents: str | None
    """The agents' model, or "rules", if the simulator has agents."""
    seed: int | None
    history_changed: bool = False
    """Whether it has since the answer was given."""
    version_warning: str | None = None

    @classmethod
    def of(cls, study: Study, journal: Journal) -> Self:
        bound, derived = journal.get(IDENTITY), Derived(journal, study)
        try:
            history = not_journalled(read_history(study)[0], study, journal)
            lost = study.history is None and bool(journal.get(COUNT))
        except InputError:  # A paid run still gets its report.
            history, lost = [], True
        # The answer is read before the entries, so it is never ahead of them in a live run.
        answer, entries = derived.latest(AnswerRecord), journal.entries()
        seen, new = seen_and_new(history, study, journal)
        rows = history_basis(seen, study) | digests({"new rows": [*map(vars, new)]})
        tally = Tally(journal).update()
        return cls(
            study=study,
            history=history,
            history_lost=lost,
            answer=answer,
            history_changed=bool(answer and not lost and derived.changes(answer, rows)),
            version_warning=version_warning(journal),
            entries=entries,
            plan=journal.get(PLAN),
            advice=journal.latest(AdviceRecord),
            fits=derived.records(ReplicasRecord),
            races=derived.records(RaceRecord),
            surrogates=derived.records(SurrogatesRecord),
            usage=tally.roles,
            bill=Bill.of(study, journal, entries, tally),
            agents=bound.get(AGENTS),
            seed=bound.get(SEED),
        )

    @cached_property
    def spent(self) -> int:
        return sum(len(entry.rounds) for entry in self.entries)

    @property
    def budget(self) -> int:
        """The run's own, which a flag may have set, once it has a schedule."""
        return self.plan.budget if self.plan.shares else max(self.study.budget, self.spent)

    @property
    def allowed(self) -> int:
        """The budget as it was before a tolerance cut it short."""
        return self.plan.stop.budget if self.plan.stop else self.budget

    @property
    def unit(self) -> str:
        return "rounds" if self.study.chain else "evaluations"

    @property
    def has_limits(self) -> bool:
        return bool(limits_of(self.study))

    @property
    def finished(self) -> bool:
        return self.answer is not None and self.answer.spent == self.spent >= self.budget

    @property
    def approximations(self) -> list[ApproximationRecord]:
        """As they were last assessed."""
        records: list[ReplicasRecord | AnswerRecord] = [*self.fits, *filter(None, [self.answer])]
        return max(records, key=lambda record: record.created).approximations if records else []

    @cached_property
    def errors(self) -> list[str]:
        """One for each round that failed."""
        rounds = (paid for entry in self.entries for paid in entry.rounds)
        return [paid.error or "" for paid in rounds if paid.state is None]

    @cached_property
    def evaluations(self) -> list[Row]:
        return evaluations(self.entries, self.study)

    def best(self, rows: Sequence[Row]) -> Row | None:
        return BestSoFar(self.study, rows).row

    @cached_property
    def design(self) -> Design | None:
        """The recommendation; or else the best feasible evaluation; or where a chain stands."""
        if self.answer:
            return self.answer.design
        if row := self.best(self.evaluations):
            return row.design
        if any(row.value is not None for row in self.evaluations):
            return None
        visited = [e.design for e in self.entries if any(paid.state for paid in e.rounds)]
        return visited[-1] if visited and has_place(visited[-1], self.study) else None

    @cached_property
    def followed(self) -> list[RaceRecord]:
        """The races whose winners the real run took up, in order."""
        # The plan names only its present race. An earlier one has left its ends among the phases.
        ends = set() if self.plan.requested else {0, *(phase.until for phase in self.plan.phases)}
        taken = {
            race.start: race
            for race in self.races
            if race.replan
            or race.id == self.plan.race
            or {race.start, race.start + race.budget} <= ends
        }
        return [taken[start] for start in sorted(taken)]

    @property
    def shown_races(self) -> list[RaceRecord]:
        return self.followed or self.races[-1:]

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The real run, cut where a race took over. Before it begins, a race is its forecast."""
        races = self.followed if self.plan.shares else self.races[-1:]
        by_start = {race.start: race for race in races if race.start < self.budget}
        stretches = []
        for start, end in pairwise(sorted({0, *by_start, self.budget})):
            since = trajectory(self.entries, self.study, since=start)
            points = [point for point in since if point.spent <= end]
            stretches.append(Stretch(by_start.get(start), end, points))
        return stretches
