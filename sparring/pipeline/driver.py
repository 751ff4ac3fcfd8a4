"""The stages joined up. Only here is the journal read for a stage, or its result committed."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from sparring.algorithms.protocol import Problem
from sparring.errors import InputError
from sparring.journal.caps import Meter
from sparring.journal.code import algorithm_digests
from sparring.journal.folder import ADVICE, AGENTS, RULES, SEED, bind
from sparring.journal.journal import Journal
from sparring.journal.plan import PLAN, Plan
from sparring.journal.records import AdviceRecord, AnswerRecord, RaceRecord, ReplicasRecord
from sparring.journal.settings import IDENTITY, SKELETONS
from sparring.journal.streaks import Streak
from sparring.llm.client import LLM
from sparring.pipeline.events import (
    Advised,
    Committed,
    Listener,
    Note,
    RaceDecided,
    ReplicasFitted,
    StageBegan,
)
from sparring.pipeline.evidence import Evidence, fingerprint
from sparring.pipeline.problems import check_own_algorithms, real_problem, rescaled
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.spending.budget import move_infeasible, spend
from sparring.pipeline.spending.evaluator import forget_failures, require_success
from sparring.pipeline.spending.forecast import Forecast
from sparring.pipeline.spending.system import System
from sparring.pipeline.stages import fitting, knowing, planning, racing
from sparring.pipeline.stages.answering import conclude_run
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.race import Runner
from sparring.schedules.revision import BRIEF
from sparring.schedules.schedule import Schedule
from sparring.simulators.workers import check_workers
from sparring.study.history import Row
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study
from sparring.study.writing import knowledge_as_toml


@dataclass
class Driver:
    """Each step does only what the journal shows is still to do, so that any of them resumes."""

    study: Study
    space: Space
    history: list[Row]
    journal: Journal
    system: System
    planner: LLM | None
    meter: Meter
    listen: Listener

    @property
    def seed(self) -> int:
        return self.journal.get(IDENTITY)[SEED]

    @property
    def runner(self) -> Runner | None:
        """Where races run, if not here."""
        return self.system.cluster.run_batches if self.system.cluster else None

    @cached_property
    def forecast(self) -> Forecast | None:
        return Forecast(self.study, self.journal, self.listen) if self.system.model else None

    def evidence(self) -> Evidence:
        return Evidence(self.study, self.space, self.history, self.journal.entries())

    def problem(self) -> Problem:
        skeletons = tuple(map(Skeleton.from_json, self.journal.get(SKELETONS)))
        coupled = self.journal.get(IDENTITY).get(AGENTS, RULES) == RULES
        advice = knowing.still_valid(self.journal.latest(AdviceRecord), self.study)
        return real_problem(self.study, self.space, skeletons, self.planner, coupled, advice)

    def real_run(self) -> RealRun:
        return RealRun(self.problem(), self.evidence(), self.journal.get(PLAN), self.seed)

    def ensemble(self, record: ReplicasRecord) -> Ensemble:
        if not (folder := self._replicas_folder(record)).exists():
            raise InputError(f"{folder} is missing. Fit them again with `sparring replicas`.")
        return Ensemble.load(folder, fitting.replica_space(self.evidence()))

    def run(self, schedule: str | None = None) -> AnswerRecord:
        """All three stages. With a schedule, only the last."""
        run = self.resume(schedule)
        self.announce_agents(self.study.budget - run.paid)
        if not schedule and not run.plan.shares:
            racing.check_race(self.study, run.problem)
            if self.plan_pilot(run) and self.spend(run, "Pilot"):
                return self.answer(run, early=True)
            if run.problem.goals:
                self.consult(run.evidence)
            elif fitting.can_fit(run.evidence):
                self.replicas()
                self.schedule()
                self.listen(Committed(milestone=True))
            else:
                few = "There are too few data for replicas, so the default schedule runs."
                self.listen(Note(few, warning=True))
                self.consult(run.evidence)
            run = self.real_run()
        return self._optimize(run, schedule)

    def replicas(self) -> ReplicasRecord:
        """Stage one."""
        fitting.check_evidence(evidence := self.evidence())
        self.listen(StageBegan("replicas"))
        record = self.journal.latest(ReplicasRecord)
        kept = record and self._replicas_folder(record).exists()
        if record and kept and self._stands(record, evidence.fingerprint):
            self.listen(Note("Nothing new: the replicas are up to date."))
        else:
            self.consult(evidence)
            ensemble, record = fitting.fit_replicas(
                evidence, self.seed, self.planner, self.listen, self.problem().formulas
            )
            ensemble.save(self._replicas_folder(record))
            self.journal.put(SKELETONS, record.skeletons)
            self.journal.add_record(record := record.model_copy(update=self._reply_limits))
        self._tell_of_skeletons(len(record.skeletons), record.source, record.notes)
        self.listen(ReplicasFitted(record))
        return record

    def consult(self, evidence: Evidence) -> None:
        """Ask the planner for equations and designs, unless it has seen this evidence."""
        if not self.planner or self.study.discovery != "direct":
            return
        record = self.journal.latest(AdviceRecord)
        if not record or not self._stands(record, evidence.fingerprint):
            record = knowing.ask_planner(evidence, self.seed, self.planner, record, self.listen)
            self.journal.add_record(record.model_copy(update=self._reply_limits))
        text = knowledge_as_toml(record.designs, record.approximations)
        (path := self.journal.folder / ADVICE).write_text(text, "utf-8", errors="replace")
        self.listen(Advised(record, path))

    def schedule(self) -> RaceRecord:
        """Stage two, for the budget that is left, or for a whole one if none is."""
        study, journal, evidence = self.study, self.journal, self.evidence()
        if not (replicas := journal.latest(ReplicasRecord)):
            raise InputError(
                f"{journal.folder} has no replicas to race on. Fit them with `sparring replicas` "
                "first, or use `sparring run`, which does all three stages."
            )
        check_own_algorithms(self.problem())
        racing.check_race(study, self.problem())
        self.listen(StageBegan("schedule"))
        if replicas.fingerprint != evidence.fingerprint:
            stale = "The replicas have not seen the newest data. `sparring replicas` refits them."
            self.listen(Note(stale, warning=True))
        left = study.budget - sum(entry.cost for entry in evidence.entries if entry.finished)
        budget = left if left > 0 else study.budget
        settings = study.race.model_dump(), self.planner and self.planner.entry.model
        mark = fingerprint(replicas.fingerprint, budget, settings, *algorithm_digests(study))
        record = journal.latest(RaceRecord)
        if record and self._stands(record, mark):
            self.listen(Note("Nothing new: the schedule is up to date."))
        else:
            terms = racing.Terms(budget, record.winner if record else None)
            record = self._race(replicas, terms).model_copy(update={"fingerprint": mark})
            journal.add_record(record := record.model_copy(update=self._reply_limits))
        self.listen(RaceDecided(record))
        return record

    def optimize(self, schedule: str | None = None) -> AnswerRecord:
        """Stage three."""
        run = self.resume(schedule)
        self.announce_agents(self.study.budget - run.paid)
        if not (
            schedule or run.plan.shares or run.problem.goals or self.journal.latest(RaceRecord)
        ):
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
            if system.workers > 1 and not system.cluster:
                check_workers(system.simulator, system.given)
            forget_failures(self.journal, self.listen)
            move_infeasible(self.journal, self.space)
        if schedule is not None:
            parsed = rescaled(schedule, self.study.budget, self.problem())
            if "bo-graph" in dict(parsed.phases) and not self.journal.get(SKELETONS):
                past = replace(self.evidence(), entries=[])
                drawn = fitting.discover_skeletons(past, self.seed, self.planner)
                self._tell_of_skeletons(len(drawn.skeletons), drawn.source, drawn.notes)
                self.journal.put(SKELETONS, [skeleton.to_json() for skeleton in drawn.skeletons])
            if "bo-replica" in dict(parsed.phases) and not self.journal.latest(AdviceRecord):
                self.consult(self.evidence())
        return self.real_run()

    def check_simulator(self) -> None:
        """Refuse a simulator that cannot be opened, and hold the journal to its agents' model."""
        if self.system.simulator is self.system.society or self.system.gateway:
            model = self.system.model
            if change := bind(self.journal, {AGENTS: Path(model).name if model else RULES}):
                self.listen(Note(change, warning=True))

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
        self.adopt(run, planning.plan_pilot(run, self.listen))
        return run.archive.spent < run.plan.budget <= self.study.budget

    def plan_budget(self, run: RealRun, schedule: Schedule | str | None) -> None:
        race = self.journal.latest(RaceRecord)
        self.adopt(run, planning.plan_budget(run, schedule, race, self.listen))

    def adopt(self, run: RealRun, plan: Plan) -> None:
        self.journal.put(PLAN, plan)
        run.plan = plan

    def spend(self, run: RealRun, task: str, pause: int | None = None) -> bool:
        return spend(run, self.journal, self.system, self.listen, task, pause, self.forecast)

    def answer(self, run: RealRun, *, early: bool = False) -> AnswerRecord:
        """Conclude a run. An answer stands until more is spent, or the equations change."""
        record = self.journal.latest(AnswerRecord)
        known = run.archive.spent, [formula.approximation for formula in run.problem.formulas]
        if not record or (record.spent, [a.approximation for a in record.approximations]) != known:
            require_success(self.journal, run.entries, after=1)
            self.journal.add_record(record := conclude_run(run.finish(), early=early))
        for note in record.notes:
            self.listen(Note(note, warning=True))
        return record

    def _optimize(self, run: RealRun, schedule: str | None) -> AnswerRecord:
        budget, stopped = self.study.budget, False
        self.plan_budget(run, schedule)
        self.listen(StageBegan("optimize"))
        if run.paid < budget or Streak(self.journal, run.entries).length:
            so_far = f", with {run.paid} of {budget} spent" if run.paid else ""
            self.listen(Note(f"Running {run.plan.schedule} on the simulator{so_far}."))
            while True:
                mark = planning.next_review(run.plan, self.study.rounds)
                if (stopped := self.spend(run, "Optimizing", pause=mark)) or not mark:
                    break
                run = self._review(run, mark)
        record = self.answer(run, early=stopped)
        self.listen(Note(f"Spent {run.paid} of {budget}."))
        if errors := [paid.error for entry in run.entries for paid in entry.rounds if paid.error]:
            failed = f"{len(errors)} of those failed. The last error:\n{errors[-1]}"
            self.listen(Note(failed, warning=True))
        return record

    def _review(self, run: RealRun, mark: int) -> RealRun:
        """The run, ready to go on: as it was if all is as predicted, or else newly planned."""
        races, plan = self.journal.records(RaceRecord), run.plan
        followed = next(race for race in races if race.id == plan.race)
        if not plan.closed and (reason := planning.departure(run.evidence, followed)):
            self.listen(Note(f"\nRe-planning: {reason}.", warning=True))
            race, rest = races[-1], plan.remainder(run.archive.spent)
            # A run that was stopped just after this race finds it in the journal.
            if not (race.replan and (race.start, race.budget) == (run.archive.spent, rest.budget)):
                terms = racing.Terms(rest.budget, rest, BRIEF, planning.contenders(followed))
                race = self._race(self.replicas(), terms).model_copy(update={"replan": reason})
                self.journal.add_record(race)
            self.listen(RaceDecided(race))
            run = self.real_run()
            if race.winner != race.standing:
                plan = run.plan_with(rescaled(race.winner, rest.budget, run.problem), instead=True)
            plan = replace(plan, race=race.id)
        self.adopt(run, replace(plan, reviewed=mark))
        return run

    def _race(self, replicas: ReplicasRecord, terms: racing.Terms) -> RaceRecord:
        ensemble, start = self.ensemble(replicas), self.real_run().finish()
        return racing.race_schedules(start, ensemble, terms, self.runner, self.listen)

    @property
    def _reply_limits(self) -> dict[str, str | None]:
        return {"reply_limits": self.planner.entry.reply_limits if self.planner else None}

    def _stands(self, record: AdviceRecord | ReplicasRecord | RaceRecord, mark: str) -> bool:
        same_limits = record.reply_limits in (None, *self._reply_limits.values())
        return record.fingerprint == mark and same_limits

    def _replicas_folder(self, record: ReplicasRecord) -> Path:
        return self.journal.folder / "replicas" / record.fingerprint

    def _tell_of_skeletons(self, count: int, source: str, notes: list[str]) -> None:
        origin = "drawn by the LLM" if source == "llm" else "from depends_on and the data (no LLM)"
        self.listen(Note(f"Skeletons: {count}, {origin}."))
        for note in notes:
            self.listen(Note(note, warning=True))
