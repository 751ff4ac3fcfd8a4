"""The real run, as a batch of one: it is replayed from its entries, and proposes new ones."""

from bisect import bisect, bisect_left
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Self

from sparring.algorithms.archive import Archive
from sparring.algorithms.pilot import Pilot
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import algorithm
from sparring.answer.confirmation import Confirmation, largest_reserve, reserve
from sparring.journal.entries import PROBE, Entry
from sparring.journal.plan import CONFIRMATION, PILOT, Plan
from sparring.pipeline.evidence import Evidence, as_query, as_result
from sparring.pipeline.problems import refusal
from sparring.schedules.loop import Loop
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive
from sparring.study.designs import has_place, is_feasible

SEARCHING = ("start", "search", "recheck")


class RealRun:
    """It stores nothing. Whoever drives it commits its plan and its new entries."""

    archive: Archive
    pending: list[Entry]
    """The entries that the algorithm has not been told of."""
    _loop: Loop
    _phase: int
    _told: int
    _unseen: list[int]
    """The IDs of entries that take from the budget, but that no algorithm sees: probes, which
    repeat what is known, and asks whose designs have no place in a study that has changed."""

    def __init__(self, problem: Problem, evidence: Evidence, plan: Plan, seed: int) -> None:
        self.problem, self.evidence, self.plan, self.seed = problem, evidence, plan, seed
        self.entries = evidence.entries
        lost = {each.leader for each in self.entries if not has_place(each.design, evidence.study)}
        self._unseen = [each.id for each in self.entries if each.is_probe or each.leader in lost]
        self.replay()

    @property
    def committed(self) -> int:
        """The budget that is spent or pending."""
        return self.archive.spent + sum(entry.cost for entry in self.pending)

    @property
    def paid(self) -> int:
        """The rounds that have finished, those of an unfinished evaluation included."""
        return sum(len(entry.rounds) for entry in self.entries)

    def plan_with(self, schedule: Schedule, *, instead: bool = False) -> Plan:
        """The plan with a schedule after it, or `instead` of its unspent part."""
        plan = self.plan.cut(self._phase, self.committed) if instead else self.plan
        if not schedule.budget:
            return plan
        most = largest_reserve(self.problem, plan.budget + schedule.budget)
        return plan.extend(schedule, min(most, schedule.budget))

    def propose(self, width: int) -> list[Entry]:
        """The next batch, of up to `width` asks. It is empty when the plan is done."""
        batch: list[Entry] = []
        while len({entry.leader for entry in batch}) < width:
            if not (entries := self._ask()):
                if self._waiting(batch) or not self._advance():
                    break
            elif entries[0].purpose == "estimate" and any(e.purpose != "estimate" for e in batch):
                break  # The winner is not chosen before the results that could change it.
            else:
                if entries[0].purpose == "estimate" and any(
                    e.purpose in SEARCHING for e in self.pending
                ):
                    entries[0].purpose = "select"  # The same by hand, where nobody is kept waiting.
                batch += entries
                self.entries += entries
                self.pending += entries
        return batch

    def add_probe(self, original: Entry) -> Entry | None:
        """An entry for a repeat of an entry's first round, if the budget has room for it."""
        if self.committed >= self.evidence.study.budget:
            return None
        last, position = self.entries[-1], len(self.entries)
        probe = replace(original, id=position, leader=position, evaluation=False, cost=1, rounds=[])
        probe.phase, probe.algorithm, probe.purpose = last.phase, last.algorithm, PROBE
        self.entries.append(probe)
        self.pending.append(probe)
        self._unseen.append(position)
        return probe

    def absorb(self) -> None:
        """Tell the algorithm of the asks that have finished, in the order in which it made them."""
        if any(entry.id < self._told or entry.phase < self._phase for entry in self.pending):
            # The algorithm has got ahead of a result: a later one came first, or a new phase began.
            self.replay()
            return
        asks = [[*group] for _, group in groupby(self.pending, attrgetter("leader"))]
        self.pending = []
        for entries in asks:
            if entries[0].phase > self._phase:
                self._begin(entries[0].phase)
            if all(entry.finished for entry in entries):
                self._tell(entries)
            else:
                self.pending += entries

    def finish(self) -> Self:
        """Have the algorithm leave what it knows in the archive. The run cannot go on after."""
        self._loop.finish()
        return self

    def archive_since(self, entry: int) -> Archive:
        """The results from this entry on, with no history."""
        archive = Archive.after(self.evidence.observations([]), runs=1)
        for result in self.archive.results[entry - bisect_left(self._unseen, entry) :]:
            archive.add(result)
        return archive

    def replay(self) -> None:
        """Tell the algorithms of every entry again, under the plan as it is now."""
        self.archive = Archive.after(self.evidence.observations(self.evidence.history), runs=1)
        self.pending = [*self.entries]
        self._loop = Loop(self.problem, self.archive, derive(self.seed, "real run"))
        self._phase, self._told = -1, 0
        self.absorb()

    def _tell(self, entries: list[Entry]) -> None:
        self._told += len(entries)
        if entries[0].id in self._unseen:
            self.archive.spent += sum(entry.cost for entry in entries)
        else:
            study, space = self.evidence.study, self.problem.space
            self._loop.tell([as_result(self._as_asked(entry), study, space) for entry in entries])

    def _as_asked(self, entry: Entry) -> Entry:
        """The entry with its start as a position among the archive's results."""
        if not has_place(
            entry.design, self.evidence.study
        ):  # While it is pending, it holds budget.
            space = self.problem.space
            entry = replace(
                entry, design=space.decode(space.sobol(1, entry.seed)[0]), purpose="search"
            )
        if entry.purpose == "estimate" and (
            not is_feasible(entry.design, self.evidence.study)
            or sum(each.cost for each in self.entries[: entry.id]) < self.plan.changed
        ):  # It measured what can be no answer, or what was chosen before a change.
            entry = replace(entry, purpose="select")
        if entry.start is None or entry.start in self._unseen:
            return replace(entry, start=None)
        return replace(entry, start=entry.start - bisect(self._unseen, entry.start))

    def _entry_id(self, position: int) -> int:
        """The entry that is at this position among the archive's results."""
        for unseen in self._unseen:
            position += unseen <= position
        return position

    def _waiting(self, batch: list[Entry]) -> bool:
        """Whether an algorithm that asks for nothing needs results, rather than being done."""
        if not self.pending:
            return False
        name, until = self.plan.phases[self._phase]
        if name == CONFIRMATION and not batch:
            return False  # By hand, more may be asked for than there is yet to confirm.
        return self.problem.chain or self.committed < until

    def _advance(self) -> bool:
        """Move on in the plan, if there is more of it."""
        if self._phase + 1 < len(self.plan.phases):
            self._begin(self._phase + 1)
        elif not self.plan.closed:
            self.plan = self.plan.close(reserve(self.problem, self.archive, self.plan.budget))
        else:
            return False
        return True

    def _begin(self, phase: int) -> None:
        self._phase = phase
        name, until = self.plan.phases[phase]
        if name == PILOT:
            self._loop.begin(partial(Pilot, until=until, seed=derive(self.seed, PILOT)))
        elif name == CONFIRMATION:
            self._loop.begin(partial(Confirmation, budget=until))
        else:
            # The study may have changed since. Random search can be told of any results.
            self._loop.begin(algorithm("random" if refusal(name, self.problem) else name))

    def _ask(self) -> list[Entry]:
        if self._phase < 0:
            return []
        space = self.problem.space
        pending = [
            replace(as_query(self._as_asked(entry), space), inherited=entry.phase < self._phase)
            for entry in self.pending
        ]
        queries = self._loop.ask(self.plan.phases[self._phase].until, pending)
        entries: list[Entry] = []
        stream = leader = len(self.entries)
        for position, query in enumerate(queries, start=leader):
            stream = stream if query.twin else position
            entry = Entry(
                id=position,
                leader=leader,
                phase=self._phase,
                algorithm=self.plan.phases[self._phase].algorithm,
                purpose=query.purpose,
                evaluation=query.rounds is None,
                cost=self.problem.cost([query]),
                start=None if query.start is None else self._entry_id(query.start),
                seed=derive(self.seed, "query", stream),
                design=space.decode(query.design[0]),
            )
            entries.append(entry)
        return entries
