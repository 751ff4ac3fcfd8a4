"""Stage two: race schedules on the replicas, and choose one for the real budget."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import algorithms
from sparring.errors import InputError
from sparring.journal.records import (
    AttemptRecord,
    Band,
    Figure,
    RacedSchedule,
    RaceRecord,
)
from sparring.llm.client import InvalidReply
from sparring.pipeline.events import Listener, Note, ignore, progress
from sparring.pipeline.problems import raced_problem, rescaled
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.fitting import why_not_to_trust, why_unpredictable
from sparring.pipeline.stages.scoring import score_weights
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.band import BAND_RUNS, prediction_band
from sparring.schedules.batch import Trace, checkpoints
from sparring.schedules.family import Family
from sparring.schedules.llm_planner import LLMPlanner
from sparring.schedules.metrics import METRICS
from sparring.schedules.numeric_planner import NumericPlanner
from sparring.schedules.planner import Attempt, Planner
from sparring.schedules.race import Race, Runner
from sparring.schedules.revision import BRIEF, Revision, RevisionSettings
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.seeds import derive
from sparring.study.spec import Study

REPLICAS = 48
TESTED = 0.25
"""The share of the replicas that is set aside for the final choice."""


@dataclass(frozen=True)
class Terms:
    """What a race is for."""

    budget: int
    standing: Schedule | None = None
    """The schedule to beat, if not the default."""
    revision: RevisionSettings | None = None
    among: Collection[str] | None = None
    """The algorithms that may enter, if not all."""


def check_race(study: Study, problem: Problem) -> None:
    """Refuse a `[race]` table that cannot be followed."""
    if study.race.prefer == "llm" and not study.llm_for("planner"):
        raise study.error(("race", "prefer"), "there is no model to ask. Add [llm], or give pairs.")
    pairs = () if study.race.prefer == "llm" else study.race.prefer
    for key, texts in {"include": study.race.include, "prefer": sum(pairs, ())}.items():
        for text in texts:
            try:
                Schedule.parse(text, study.budget, problem)
            except InputError as error:
                raise study.error(("race", key), str(error)) from None


def draw_family(ensemble: Ensemble, size: int, seed: int) -> Family:
    weights, errors = (row.double().cpu().numpy() for row in (ensemble.weights, ensemble.errors))
    return Family.draw(weights, errors, size, derive(seed, "family"))


def race_schedules(
    start: RealRun,
    ensemble: Ensemble,
    terms: Terms,
    runner: Runner | None = None,
    listen: Listener = ignore,
) -> RaceRecord:
    """Search for a schedule that does better than the standing one, from a finished run on."""
    study, archive, budget = start.evidence.study, start.archive, terms.budget
    problem, seed = (
        raced_problem(start.problem, ensemble, start.entries),
        derive(start.seed, "race"),
    )
    family = draw_family(ensemble, REPLICAS, seed)
    race, test = (
        Race(problem, archive, ensemble, family, members, seed, runner)
        for members in family.split(np.arange(REPLICAS), 1 - TESTED, seed)
    )
    numeric = NumericPlanner(_entrants(study, problem, terms.among), budget)
    fallbacks: list[InvalidReply] = []
    planner: Planner = numeric
    if problem.llm:
        planner = LLMPlanner(problem.llm, study, len(archive), numeric, fallbacks.append)
    regular = not why_unpredictable(ensemble, start.evidence)
    incumbent = default_schedule(problem, budget, regular=regular)
    try:
        incumbent = rescaled(terms.standing or incumbent, budget, problem)
    except InputError as error:
        listen(Note(f"The default schedule takes the place of the standing {error}.", warning=True))
    unsure = why_not_to_trust(ensemble, start.evidence)
    effort = BRIEF if unsure else terms.revision or RevisionSettings()
    expected = len(numeric.algorithms) + effort.most_proposals

    with progress(listen, "Racing") as update:

        def show(attempt: Attempt) -> None:
            update(
                len(race.traces) / expected, f"{attempt.schedule} scored {attempt.score.mean:.3f}"
            )

        singles = [Schedule.of([(name, 1)], budget) for name in numeric.algorithms]
        race.weights = test.weights = score_weights(study, race, planner, singles)
        revision = Revision(race, planner, incumbent, seed, effort, show)
        verdict = revision.decide(test)
        winner = incumbent if unsure else verdict.winner

        # The band needs more runs of the winner than the race has replicas.
        extra, band_seed = np.arange(BAND_RUNS - REPLICAS), derive(seed, "band")
        others = draw_family(ensemble, len(extra), band_seed)
        more = Race(problem, archive, ensemble, others, extra, band_seed, runner)
        traces = [each.trace(winner) for each in (race, test, more)]

    sign = study.objective.sign
    return RaceRecord(
        weights=dict(zip(METRICS, race.weights.tolist(), strict=True)),
        start=archive.spent,
        budget=budget,
        planner="llm" if problem.llm else "numeric search",
        fallbacks=len(fallbacks),
        standing=incumbent,
        challenger=verdict.challenger,
        winner=winner,
        doubt=unsure,
        validation=Figure(**asdict(verdict.validation)),
        test=Figure(**asdict(verdict.test)),
        attempts=[_attempt_record(attempt) for attempt in revision.attempts],
        checkpoints=[archive.spent + spent for spent in checkpoints(budget)],
        schedules={schedule: _raced(race, schedule, sign) for schedule in race.traces},
        band=_band(traces, archive.spent, problem.rounds, sign),
    )


def _entrants(study: Study, problem: Problem, among: Collection[str] | None) -> list[str]:
    return [
        name
        for name, algorithm in algorithms(problem).items()
        if (among is None or name in among)
        and (name in study.race.include or not algorithm.on_request)
        and not algorithm.refusal(problem)
        # With no skeleton to speak of, and no formula, these are slower forms of bo-trust.
        and (name != "bo-graph" or study.internals or problem.llm)
        and (name != "bo-replica" or problem.formulas)
    ]


def _attempt_record(attempt: Attempt) -> AttemptRecord:
    return AttemptRecord(
        schedule=attempt.schedule,
        author=attempt.proposal.author,
        reason=attempt.proposal.reason,
        rescaled=attempt.proposal.rescaled,
        accepted=attempt.accepted,
        score=Figure(**asdict(attempt.score)),
    )


def _raced(race: Race, schedule: Schedule, sign: float) -> RacedSchedule:
    trace = race.trace(schedule)
    final, best = (race.mean(values.numpy(), race.members) for values in (trace.final, trace.best))
    return RacedSchedule(
        score=Figure(**asdict(race.score(schedule, race.members))),
        metrics=dict(zip(METRICS, race.metrics(schedule).tolist(), strict=True)),
        final=sign * float(final),
        curve=(sign * best).tolist(),
    )


def _band(traces: Sequence[Trace], start: int, rounds: int, sign: float) -> Band:
    observed = np.concatenate([trace.observed.numpy() for trace in traces])
    low, median, high = prediction_band(sign * observed).tolist()
    spent = [start + rounds * (index + 1) for index in range(len(median))]
    return Band(spent=spent, low=low, median=median, high=high)
