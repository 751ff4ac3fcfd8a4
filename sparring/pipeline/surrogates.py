"""The driver's part in surrogate agents: it recalls decisions, and journals what each fit found."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem, Shortlist
from sparring.algorithms.society.shortlist import CANDIDATES, SUPPORT, support
from sparring.errors import InputError
from sparring.journal.basis import fingerprint, question
from sparring.journal.derived import Derived
from sparring.journal.entries import Entry, age_at_start, state_at_start
from sparring.journal.journal import Journal
from sparring.journal.surrogates import SurrogatesRecord
from sparring.pipeline.events import Listener, Note
from sparring.pipeline.spending.evaluator import seeds_and_keys
from sparring.pipeline.spending.rollouts import PACE, PER_INPUT, Pace, RolloutRunner
from sparring.pipeline.spending.system import System
from sparring.pipeline.stages.learning import (
    RolloutEvaluator,
    SurrogateFit,
    learn_agents,
    rollouts_model,
)
from sparring.replicas.agents.rollouts import RolloutResult, outcomes_in
from sparring.replicas.agents.society import RealRound, SurrogateSociety, segments_of
from sparring.seeds import derive
from sparring.simulators.protocol import Opening
from sparring.simulators.society import SocietySimulator
from sparring.study.designs import has_place
from sparring.study.space.cube import Space
from sparring.study.spec import Design

TIMED_ROUNDS = 3


@dataclass
class Surrogates:
    """The surrogates of a run, as they stood with any amount spent."""

    journal: Journal
    system: System
    space: Space
    seed: int
    listen: Listener
    _recalled: dict[str, RealRound] = field(default_factory=dict)
    _latest: SurrogateFit | None = None
    _shortlists: dict[str, Shortlist] = field(default_factory=dict)
    """By their records' IDs."""

    @property
    def society(self) -> SocietySimulator:
        assert self.system.society
        return self.system.society

    @property
    def _derived(self) -> Derived:
        return Derived(self.journal, self.system.study)

    def shortlist(self, problem: Problem, archive: Archive, last: bool) -> Shortlist:
        """From the journalled record if there is one, so that a resumed run need not search."""
        mark, space = self._fingerprint(archive.spent, last), self.space
        if not any(self._played(archive.spent)):
            return Shortlist(space.sobol(1, self.seed)[0], space.sobol(CANDIDATES, self.seed))
        known = (
            each for each in self._derived.records(SurrogatesRecord) if each.fingerprint == mark
        )
        record = next(known, None) or self.fit(problem, archive, last).record
        if record.id not in self._shortlists:
            rollouts = None
            if self._latest and self._latest.record.id == record.id:
                rollouts = self._latest.shortlist.rollouts
            elif record.rollouts:
                rollouts = rollouts_model(problem, record.rollouts, record.residuals)
            designs = space.project(space.encode_all([record.best, *record.candidates]))
            self._shortlists[record.id] = Shortlist(designs[0], designs[1:], rollouts)
        return self._shortlists[record.id]

    def fit(self, problem: Problem, archive: Archive, last: bool = False) -> SurrogateFit:
        """Surrogates of the archive's rounds. Their record is journalled, unless it has been."""
        spent, earlier = archive.spent, self._derived.records(SurrogatesRecord)
        mark = self._fingerprint(spent, last)
        if not self._latest or self._latest.record.fingerprint != mark:
            (rounds, run), seed = self.rounds(spent), derive(self.seed, "surrogates", spent)
            size = run.pace.size(last=last)
            fit = learn_agents(problem, archive, run.environment, rounds, run, size, seed)
            origin = {"fingerprint": mark, "spent": spent, "basis": question(self.system.study)}
            self._latest = replace(fit, record=fit.record.model_copy(update=origin))
        if all(each.fingerprint != mark for each in earlier):
            self.journal.add_record(self._latest.record)
            self._tell(self._latest.record, earlier[-1] if earlier else None)
        return self._latest

    def predict(self, design: Design, count: int) -> list[RolloutResult]:
        """`count` evaluations of a design by surrogates of all the paid rounds."""
        study, space, spent = (
            self.system.study,
            self.space,
            sum(e.cost for e in self.journal.entries()),
        )
        rounds, run = self.rounds(spent) if any(self._played(spent)) else ([], None)
        if not (run and any(each.decisions for each in rounds)):
            raise InputError(
                f"{self.journal.folder} holds no decisions to learn from. Start `sparring run` "
                "first, or name its folder with --out."
            )
        if (last := self._derived.latest(SurrogatesRecord)) and last.set_aside:
            self.listen(
                Note(f"The run has set these surrogates aside: {last.set_aside}.", warning=True)
            )
        played = space.encode_all([each.opening.design for each in rounds])
        if support(space, space.encode_all([design]), played) < SUPPORT:
            far = "Real agents have hardly played near this design, so this may be far off."
            self.listen(Note(far, warning=True))
        seed, segments = derive(self.seed, "prediction"), segments_of(rounds, study.rounds)
        society = SurrogateSociety.learn(run.environment.society, segments, seed)
        return RolloutEvaluator(run, study.rounds, seed).evaluations(
            society, [design] * count, range(count)
        )

    @property
    def are_slow(self) -> bool:
        """Whether they work, but a race on them would take many times as long as a search."""
        pace, record = self.journal.get(PACE), self._derived.latest(SurrogatesRecord)
        return bool(pace and record and not record.set_aside and pace.rollouts < PER_INPUT)

    def rounds(self, spent: int) -> tuple[list[RealRound], RolloutRunner]:
        """The real rounds with their decisions, and the means to play more like them."""
        played = [*self._played(spent)]
        if not (pace := self.journal.get(PACE)):
            timed = [opening for opening, _ in played[-TIMED_ROUNDS:]]
            pace = Pace.measure(self.society, timed, self.space.d, self.system.workers)
            self.journal.put(PACE, pace)
        for opening, outcomes in played:
            if opening.key not in self._recalled:
                decisions = self.society.recall(opening) if pace.rollouts else []
                self._recalled[opening.key] = RealRound(opening, outcomes, decisions)
        runner = RolloutRunner(self.system, self.society.environment, pace, self.listen)
        return [self._recalled[opening.key] for opening, _ in played], runner

    def _entries(self, spent: int) -> list[Entry]:
        entries = self.journal.entries()
        totals = accumulate(entry.cost for entry in entries)
        return [entry for entry, total in zip(entries, totals, strict=True) if total <= spent]

    def _played(self, spent: int) -> Iterator[tuple[Opening, list[float]]]:
        study, entries = self.system.study, self._entries(spent)
        for entry in entries:
            if entry.is_probe or not has_place(entry.design, study):
                continue
            state = state_at_start(entry, entries)
            age = age_at_start(entry, entries)
            seeds, keys = seeds_and_keys(self.journal, entry, range(len(entry.rounds)))
            for at, paid in enumerate(entry.rounds):
                if paid.state:
                    opening = Opening(state, entry.design, seeds[at], keys[at], age + at)
                    yield opening, outcomes_in(paid.state, study)
                    state = paid.state

    def _fingerprint(self, spent: int, last: bool) -> str:
        inputs = self.system.study.model_dump(mode="json", include={"inputs"})
        losses = [(each.seed, outcomes[0]) for each, outcomes in self._played(spent)]
        return fingerprint(spent, last, inputs, losses)

    def _tell(self, record: SurrogatesRecord, earlier: SurrogatesRecord | None) -> None:
        if earlier and (bool(earlier.set_aside), earlier.is_poor) == (
            bool(record.set_aside),
            record.is_poor,
        ):
            return
        if reason := record.set_aside:
            text = f"Surrogate agents are set aside: {reason}. The real rounds alone steer."
        else:
            decisions = sum(kind.decisions for kind in record.kinds)
            text = (
                f"Surrogate agents have learnt from {decisions:,} decisions. On held-out "
                f"trajectories R² is {record.r2:.2f}, against {record.direct_r2:.2f} without them."
            )
            text += " That is poor: they steer only for want of a better model." * record.is_poor
        self.listen(Note(text, warning=record.is_poor))
