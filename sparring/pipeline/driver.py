"""The stages joined up, and the third one, which spends the budget."""

from dataclasses import replace
from functools import cached_property

from sparring.algorithms.protocol import Knowledge
from sparring.algorithms.registry import algorithm
from sparring.errors import InputError
from sparring.journal.basis import Basis, descriptions, digests, question, sampling, worded
from sparring.journal.entries import CORRECTIONS
from sparring.journal.folder import AGENTS, bind
from sparring.journal.overlap import history_basis, mark_seen, seen_and_new
from sparring.journal.plan import PLAN, Plan
from sparring.journal.records import AdviceRecord, AnswerRecord, RaceRecord
from sparring.journal.settings import SEARCHED
from sparring.journal.streaks import Streak
from sparring.journal.versions import last_change, observe, predating
from sparring.pipeline.events import (
    Committed,
    Note,
    RaceDecided,
    StageBegan,
)
from sparring.pipeline.preparation import Preparation
from sparring.pipeline.problems import check_own_algorithms, rescaled
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.spending.budget import move_infeasible, spend
from sparring.pipeline.spending.evaluator import forget_failures, require_success
from sparring.pipeline.spending.forecast import Forecast
from sparring.pipeline.stages import fitting, knowing, planning, racing, stopping
from sparring.pipeline.stages.answering import conclude_run
from sparring.pipeline.stages.outdating import in_view_of
from sparring.schedules.revision import BRIEF
from sparring.schedules.schedule import Schedule
from sparring.simulators.workers import check_workers
from sparring.study.history import Row


class Driver(Preparation):
    """Only a driver reads the journal for a stage, or commits its result."""

    @cached_property
    def forecast(self) -> Forecast | None:
        return Forecast(self.study, self.journal, self.listen) if self.system.model else None

    def run(self, schedule: str | None = None) -> AnswerRecord:
        """All three stages. With a schedule, only the last."""
        run = self.resume(schedule)
        self.announce_agents(self.study.budget - run.paid)
        if not schedule and not run.plan.shares:
            racing.check_race(self.study, run.problem)
            if self.plan_pilot(run) and self.spend(run, "Pilot"):
                return self.answer(run, early=True)
            if fitting.can_fit(run.evidence):
                self.replicas()
                if not self.surrogates.are_slow:
                    self.schedule()
                self.listen(Committed(milestone=True))
            else:
                few = f"{fitting.requirement(run.evidence)}, so the default schedule runs."
                self.listen(Note(few, warning=True))
                self.consult(run.evidence)
            run = self.real_run()
        return self._optimize(run, schedule)

    def optimize(self, schedule: str | None = None) -> AnswerRecord:
        """Stage three."""
        run = self.resume(schedule)
        self.announce_agents(self.study.budget - run.paid)
        if not (schedule or run.plan.shares or self.journal.latest(RaceRecord)):
            raise InputError(
                f"{self.journal.folder} has no schedule yet. Race for one with `sparring schedule` "
                "(after `sparring replicas`), name one with --schedule, or use `sparring run` for "
                "all stages."
            )
        return self._optimize(run, schedule)

    def resume(self, schedule: Schedule | str | None) -> RealRun:
        """The real run as it stands, once all that could be refused has been checked."""
        system, told = self.system, sum(entry.finished for entry in self.journal.entries())
        if system.given or self.study.simulator or told < self.study.budget:
            self.check_simulator()
            check_own_algorithms(problem := self.problem())
            for warning in knowing.undefined(problem):
                self.listen(Note(warning, warning=True))
            if (system.workers > 1 or self.study.timeout) and not system.cluster:
                check_workers(system.simulator, system.given)
            forget_failures(self.journal, self.listen)
            move_infeasible(self.journal, self.space)
        if schedule is not None:
            parsed = rescaled(schedule, self.study.budget, self.problem())
            plan = self.journal.get(PLAN)
            given_out = plan.stop.budget if plan.stop else plan.budget if plan.shares else told
            if given_out < self.study.budget and str(schedule) != plan.requested:
                self._gather({algorithm(name).knowledge() for name, _ in parsed.phases})
        return self.real_run()

    def _gather(self, uses: set[tuple[Knowledge, ...]]) -> None:
        """Get what a named schedule's algorithms can use, before it begins."""
        used = {each for knowledge in uses for each in knowledge}
        # With nothing to go on, skeletons are guesses that only the graph's own preset wants.
        has_clues = self.planner or self.study.internals or ("graph",) in uses
        if "graph" in used and has_clues and not self.skeletons:
            past = replace(self.evidence(), entries=[])
            drawn = fitting.discover_skeletons(past, self.seed, self.planner)
            self._tell_of_skeletons(len(drawn.skeletons), drawn.source, drawn.notes)
            self.keep_skeletons([skeleton.to_json() for skeleton in drawn.skeletons])
        if "equations" in used and not self.journal.latest(AdviceRecord):
            self.consult(self.evidence())

    def check_simulator(self) -> None:
        """Refuse a simulator that cannot be opened, and hold the journal to its agents' model."""
        has_agents = self.system.simulator is self.system.society or self.system.gateway
        if has_agents and (change := bind(self.journal, {AGENTS: self.system.players})):
            self.listen(Note(change, warning=True))
        if changed := observe(self.journal, self.agents_basis()):
            self.listen(Note(predating(changed), warning=True))

    def agents_basis(self) -> Basis:
        """What the study has to do with the replies that the simulator gets from its model."""
        study, system = self.study, self.system
        played = sampling(study.llm_for("agents") if system.model else None)
        quoted = descriptions(study) if system.model and system.society else {}
        return digests({"agents' model": system.players}) | played | quoted

    def announce_agents(self, rounds: int) -> None:
        if self.system.gateway:
            self.listen(
                Note(f"The simulator's calls go through the gateway to {self.system.model}.")
            )
        elif society := self.system.society:
            text = "No language model plays the agents: they follow rules or learn by themselves."
            if model := self.system.model:
                cost = f"{rounds:,} rounds take about {rounds * society.calls_per_round:,} calls"
                text = f"The agents are played by {model}: {cost}."
            self.listen(Note(text))

    def plan_pilot(self, run: RealRun) -> bool:
        """Whether the run, which has no schedule yet, has some of a pilot left to buy."""
        self._catch_up(run)
        self.adopt(run, planning.plan_pilot(run, self.listen))
        return run.archive.spent < run.plan.budget <= self.study.budget

    def plan_budget(self, run: RealRun, schedule: Schedule | str | None) -> None:
        self._catch_up(run)
        self.adopt(run, planning.plan_budget(run, schedule, self._standing_race(), self.listen))

    def adopt(self, run: RealRun, plan: Plan) -> None:
        self.journal.put(PLAN, plan)
        run.plan = plan

    def spend(self, run: RealRun, task: str, pause: int | None = None) -> bool:
        return spend(run, self.journal, self.system, self.listen, task, pause, self.forecast)

    def answer(self, run: RealRun, *, early: bool = False) -> AnswerRecord:
        """Conclude a run from what its search has had, and hold that against any newer rows."""
        study, derived = self.study, self.derived
        seen, new = seen_and_new(self.history, study, self.journal)
        known = replace(run.evidence, history=seen)
        equations = [formula.approximation.model_dump() for formula in run.problem.formulas]
        basis = self._search_basis(seen)
        changed = derived.changes(SEARCHED, basis)
        basis |= digests({"results": run.archive.spent, "equations": equations})
        saved = record = derived.latest(AnswerRecord)
        if not record or derived.changes(record, basis):
            require_success(self.journal, run.entries, after=1)
            run = RealRun(run.problem, known, run.plan, run.seed) if new else run
            since = last_change(self.journal)
            record = conclude_run(run.finish(), early=early, changed=changed, since=since)
        basis |= digests({"new rows": [*map(vars, new)]})
        if record is not saved or derived.changes(record, basis):
            record = in_view_of(record, known, new).model_copy(update={"basis": basis})
            self.journal.add_record(record)
        for note in record.warnings:
            self.listen(Note(note, warning=True))
        return record

    def _search_basis(self, history: list[Row]) -> Basis:
        corrected = sum(bool(each.results) for each in self.journal.get(CORRECTIONS))
        corrections = digests({"results told": corrected or None})
        return question(self.study) | history_basis(history, self.study) | corrections

    def _catch_up(self, run: RealRun) -> None:
        """With budget left, the search takes up any change, and a stop from before is lifted."""
        if run.committed >= self.study.budget:
            return
        basis = self._search_basis(self.history)
        with self.journal.transaction():
            if changed := self.derived.changes(SEARCHED, basis):
                if run.plan.stop:
                    why = f"it stopped before a change to {worded(changed)}"
                    self.listen(Note(f"The search goes on, since {why}."))
                self.adopt(run, replace(run.plan, stop=None, changed=run.committed))
                run.replay()
            self.journal.put(SEARCHED, basis)
            mark_seen(self.history, self.study, self.journal)

    def _standing_race(self) -> RaceRecord | None:
        race = self.derived.latest(RaceRecord)
        return None if race and self.derived.changes(race, self.race_basis()) else race

    def race_again(self, run: RealRun) -> RealRun:
        """The run, after a new race if the one that it is about to follow is out of date."""
        race, is_planned = self.journal.latest(RaceRecord), run.plan.budget >= self.study.budget
        if is_planned or not race or not planning.is_unused(race, run.plan):
            return run
        if self._standing_race() or not fitting.can_fit(run.evidence):
            return run
        changed = worded(self.derived.changes(race, self.race_basis()))
        self.listen(Note(f"The race is run again, since it predates a change to {changed}."))
        self.schedule()
        return self.real_run()

    def _optimize(self, run: RealRun, schedule: str | None) -> AnswerRecord:
        budget, stopped = self.study.budget, False
        run = run if schedule else self.race_again(run)
        self.plan_budget(run, schedule)
        self.listen(StageBegan("optimize"))
        if run.paid < run.plan.budget or Streak(self.journal, run.entries).length:
            so_far = f", with {run.paid} of {budget} spent" if run.paid else ""
            self.listen(Note(f"Running {run.plan.schedule} on the simulator{so_far}."))
            stopping.warn_if_idle(run, self.listen)
            while True:
                look = stopping.next_look(run)
                review = planning.next_review(run.plan, self.study.rounds)
                mark = min(filter(None, (look, review)), default=None)
                if (stopped := self.spend(run, "Optimizing", pause=mark)) or not mark:
                    break
                if mark == look:
                    self.adopt(run, stopping.look(run))
                else:
                    run = self._review(run, mark)
        record = self.answer(run, early=stopped)
        self.listen(Note(f"Spent {run.paid} of {budget}."))
        if errors := [paid.error for entry in run.entries for paid in entry.rounds if paid.error]:
            failed = f"{len(errors)} of those failed. The last error:\n{errors[-1]}"
            self.listen(Note(failed, warning=True))
        return record

    def _review(self, run: RealRun, mark: int) -> RealRun:
        """The run, ready to go on: as it was if all is as predicted, or else newly planned."""
        races, plan = self.derived.records(RaceRecord), run.plan
        followed = next((race for race in races if race.id == plan.race), None)
        if followed and not plan.closed and (reason := planning.departure(run, followed)):
            self.listen(Note(f"\nRe-planning: {reason}.", warning=True))
            race, rest = races[-1], plan.remainder(run.archive.spent)
            # A run that was stopped just after this race finds it in the journal.
            if not (race.replan and (race.start, race.budget) == (run.archive.spent, rest.budget)):
                terms = racing.Terms(rest.budget, rest, BRIEF, planning.contenders(followed))
                origin = {"replan": reason, "basis": self.race_basis()}
                race = self._race(self.replicas(), terms).model_copy(update=origin)
                self.journal.add_record(race)
            self.listen(RaceDecided(race))
            run = self.real_run()
            if race.winner != race.standing:
                plan = run.plan_with(rescaled(race.winner, rest.budget, run.problem), instead=True)
            plan = replace(plan, race=race.id)
        self.adopt(run, replace(plan, reviewed=mark))
        return run
