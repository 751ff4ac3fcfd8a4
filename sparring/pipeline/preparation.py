"""Stages one and two, between the journal that they read and the records that they leave."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from sparring.algorithms.protocol import Problem
from sparring.algorithms.trajectories import FEWEST_ROUNDS
from sparring.errors import InputError
from sparring.journal.basis import Basis, digests, fingerprint, question, race_terms, setup
from sparring.journal.caps import Meter
from sparring.journal.code import algorithm_digests
from sparring.journal.derived import Derived
from sparring.journal.folder import ADVICE, AGENTS, RULES, SEED
from sparring.journal.journal import Journal
from sparring.journal.plan import PLAN
from sparring.journal.records import AdviceRecord, Prepared, RaceRecord, ReplicasRecord
from sparring.journal.settings import DRAWN_FOR, IDENTITY, SKELETONS
from sparring.llm.client import LLM
from sparring.pipeline.events import (
    Advised,
    Listener,
    Note,
    RaceDecided,
    ReplicasFitted,
    StageBegan,
    progress,
)
from sparring.pipeline.evidence import Evidence
from sparring.pipeline.problems import check_own_algorithms, real_problem
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.spending.system import System
from sparring.pipeline.stages import fitting, knowing, racing
from sparring.pipeline.stages.learning import SurrogateFit
from sparring.pipeline.surrogates import Surrogates
from sparring.replicas.agents.replica import SocietyEnsemble
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.race import Runner
from sparring.study.history import Row
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study
from sparring.study.writing import knowledge_as_toml

P = TypeVar("P", bound=Prepared)


@dataclass
class Preparation:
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
    def surrogates(self) -> Surrogates:
        return Surrogates(self.journal, self.system, self.space, self.seed, self.listen)

    @property
    def derived(self) -> Derived:
        return Derived(self.journal, self.study)

    @property
    def skeletons(self) -> tuple[Skeleton, ...]:
        """Those that were last drawn, unless their variables or causes have changed."""
        now = question(self.study)
        variables = {key: now[key] for key in ("inputs", "internals", "objective")}
        drawn = [] if self.derived.changes(DRAWN_FOR, variables) else self.journal.get(SKELETONS)
        return tuple(map(Skeleton.from_json, drawn))

    def keep_skeletons(self, skeletons: list[Any]) -> None:
        with self.journal.transaction():
            self.journal.put(SKELETONS, skeletons)
            self.journal.put(DRAWN_FOR, question(self.study))

    def evidence(self) -> Evidence:
        return Evidence(self.study, self.space, self.history, self.journal.entries())

    def problem(self) -> Problem:
        players = self.journal.get(IDENTITY).get(AGENTS)
        coupled = players in (None, RULES)
        advice = knowing.still_valid(self.journal.latest(AdviceRecord), self.study)
        problem = real_problem(
            self.study, self.space, self.skeletons, self.planner, coupled, advice
        )
        # A model is paid for each round, and a short game would be over before its drift showed.
        if self.study.chain and players and (not coupled or self.study.rounds < FEWEST_ROUNDS):
            problem = replace(problem, bounded=True)
        is_played = not coupled and self.system.agents and not self.study.gated
        shortlist = partial(self.surrogates.shortlist, problem) if is_played else None
        return replace(problem, surrogates=shortlist)

    def real_run(self) -> RealRun:
        """Its search is guided by the latest replicas of this question, if they can be read."""
        problem = self.problem()
        if record := self.derived.latest(ReplicasRecord):
            with suppress(InputError):
                problem = replace(problem, ensemble=self.ensemble(record))
        return RealRun(problem, self.evidence(), self.journal.get(PLAN), self.seed)

    def ensemble(self, record: ReplicasRecord) -> Ensemble:
        if not (folder := self._replicas_folder(record)).exists():
            raise InputError(f"{folder} is missing. Fit them again with `sparring replicas`.")
        return Ensemble.load(folder, fitting.replica_space(self.evidence()))

    def replicas(self) -> ReplicasRecord:
        """Stage one."""
        fitting.check_evidence(evidence := self.evidence())
        self.listen(StageBegan("replicas"))
        record, basis = self.derived.latest(ReplicasRecord), self._fit_basis(evidence)
        kept = record and self._replicas_folder(record).exists()
        if record and kept and not self.derived.changes(record, basis):
            self.listen(Note("Nothing new: the replicas are up to date."))
        else:
            self.consult(evidence)
            ensemble, record = fitting.fit_replicas(
                evidence, self.seed, self.planner, self.listen, self.problem().formulas
            )
            ensemble.save(self._replicas_folder(record := _based(record, basis)))
            self.journal.add_record(record)
        self.keep_skeletons(record.skeletons)
        self._tell_of_skeletons(len(record.skeletons), record.source, record.notes)
        self.listen(ReplicasFitted(record))
        self._surrogate_fit()
        return record

    def consult(self, evidence: Evidence) -> None:
        """Ask the planner for equations and designs, unless it has seen this evidence."""
        if not self.planner or self.study.discovery != "direct":
            return
        record, basis = self.journal.latest(AdviceRecord), self._fit_basis(evidence)
        if not record or self.derived.changes(record, basis):
            record = knowing.ask_planner(evidence, self.seed, self.planner, record, self.listen)
            self.journal.add_record(_based(record, basis))
        text = knowledge_as_toml(record.designs, record.approximations)
        (path := self.journal.folder / ADVICE).write_text(text, "utf-8", errors="replace")
        self.listen(Advised(record, path))

    def schedule(self) -> RaceRecord:
        """Stage two, for the budget that is left, or for a whole one if none is."""
        study, journal, evidence = self.study, self.journal, self.evidence()
        if not journal.latest(ReplicasRecord):
            raise InputError(
                f"{journal.folder} has no replicas to race on. Fit them with `sparring replicas` "
                "first, or use `sparring run`, which does all three stages."
            )
        check_own_algorithms(self.problem())
        racing.check_race(study, self.problem())
        replicas = self.derived.latest(ReplicasRecord)
        if not replicas or self.derived.changes(replicas, self._data_basis(evidence)):
            replicas = self.replicas()
        self.listen(StageBegan("schedule"))
        left = study.budget - sum(entry.cost for entry in evidence.entries if entry.finished)
        budget = left if left > 0 else study.budget
        settings = study.race.model_dump(), self.planner and self.planner.entry.model
        mark = fingerprint(replicas.fingerprint, budget, settings, *algorithm_digests(study))
        basis = self.race_basis() | self._limits_basis() | {"data": mark}
        record = self.derived.latest(RaceRecord)
        if record and not self.derived.changes(record, basis):
            self.listen(Note("Nothing new: the schedule is up to date."))
        else:
            terms = racing.Terms(budget, record.winner if record else None, forecast=True)
            journal.add_record(record := _based(self._race(replicas, terms), basis))
        self.listen(RaceDecided(record))
        return record

    def race_basis(self) -> Basis:
        """What must be as it was for a race's winner to be worth following."""
        own, rows = [*algorithm_digests(self.study)], [*map(vars, self.history)]
        facts = digests({"algorithms": own, "rows of history": rows})
        return question(self.study) | race_terms(self.study) | facts

    def _race(self, replicas: ReplicasRecord, terms: racing.Terms) -> RaceRecord:
        ensemble, start = self.ensemble(replicas), self.real_run().finish()
        if not (fit := self._surrogate_fit()) or not fit.model:
            return racing.race_schedules(start, ensemble, terms, self.runner, self.listen)
        seen = start.archive.spent
        society = fit.model.with_more_data(growth=(seen + terms.budget) / seen)
        ensemble = SocietyEnsemble(**vars(ensemble), society=society)
        return racing.race_schedules(
            start,
            ensemble,
            racing.on_surrogates(terms, fit.shortlist),
            None,
            self.listen,
        )

    def _surrogate_fit(self) -> SurrogateFit | None:
        """What surrogate agents make of all the rounds so far, if the study can have any."""
        if not (self.problem().surrogates and self.evidence().rounds):
            return None
        with progress(self.listen, "Learning the agents"):
            return self.surrogates.fit((run := self.real_run()).problem, run.archive)

    def _fit_basis(self, evidence: Evidence) -> Basis:
        return self._data_basis(evidence) | self._limits_basis() | {"data": evidence.fingerprint}

    def _data_basis(self, evidence: Evidence) -> Basis:
        """What replicas need to be raced on. Which planner drew them does not matter there."""
        size = evidence.rounds if fitting.fits_rounds(evidence) else evidence.evaluations
        return setup(self.study) | digests({"rows": [*map(vars, evidence.rows)], "size": size})

    def _limits_basis(self) -> Basis:
        return digests({"reply limits": self.planner and self.planner.entry.reply_limits})

    def _replicas_folder(self, record: ReplicasRecord) -> Path:
        return self.journal.folder / "replicas" / record.fingerprint

    def _tell_of_skeletons(self, count: int, source: str, notes: list[str]) -> None:
        origin = "drawn by the LLM" if source == "llm" else "from depends_on and the data (no LLM)"
        self.listen(Note(f"Skeletons: {count}, {origin}."))
        for note in notes:
            self.listen(Note(note, warning=True))


def _based(record: P, basis: Basis) -> P:
    return record.model_copy(update={"basis": basis, "fingerprint": fingerprint(basis)})
