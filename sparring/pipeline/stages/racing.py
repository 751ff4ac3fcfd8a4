"""Stage two: race schedules on the replicas, and choose one for the real budget."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from sparring.algorithms.protocol import Problem, Shortlist
from sparring.algorithms.registry import algorithms, spelling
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
from sparring.pipeline.stages.forecasting import NONE_FEASIBLE, forecast_gains, why_no_forecast
from sparring.pipeline.stages.scoring import score_weights
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.band import prediction_band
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
from sparring.study.spec import RaceTable, Study

SCREENING_REPLICAS = 12
REPLICAS = 48
"""Beyond the screening's, if the race goes on."""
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
    forecast: bool = False
    """Whether to say what other budgets would gain."""
    shortlist: Shortlist | None = None
    """What surrogate agents have found, if the race is held on them."""


def on_surrogates(terms: Terms, shortlist: Shortlist) -> Terms:
    """Their rounds cost far more than other replicas', so the race is brief, with few rivals."""
    return replace(terms, revision=BRIEF, shortlist=shortlist)


def check_race(study: Study, problem: Problem) -> None:
    """Refuse a `[race]` table that cannot be followed."""
    if study.race.prefer == "llm" and not study.llm_for("planner"):
        raise study.error(("race", "prefer"), "there is no model to ask. Add [llm], or give pairs.")
    pairs = () if study.race.prefer == "llm" else study.race.prefer
    readers = (
        ("include", study.race.include, partial(spelling, problem=problem)),
        ("prefer", sum(pairs, ()), partial(Schedule.parse, budget=study.budget, problem=problem)),
    )
    for key, texts, read in readers:
        for text in texts:
            try:
                read(text)
            except ValueError as error:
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
    if found := terms.shortlist:
        # Learning is too dear to race, so `surrogates` keeps to its first search. It hands on the
        # best candidate, which real agents will have played by then.
        candidates = found.candidates.to(problem.space.dtype)
        kept = Shortlist(candidates[0], candidates, found.rollouts)
        problem = replace(problem, surrogates=lambda archive, last: kept)
    unsure = None if found else why_not_to_trust(ensemble, start.evidence)
    # No score can change the schedule then, so rivals run only for a user who has asked for them.
    wanted = problem.llm or study.algorithms or study.race != RaceTable()
    among = () if unsure and not wanted else terms.among
    numeric = NumericPlanner(_entrants(study, problem, among), budget)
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
    effort = terms.revision or RevisionSettings()
    expected = len(numeric.algorithms) + effort.most_proposals

    def races(size: int, seed: int, tested: float = 0) -> list[Race]:
        family, members = draw_family(ensemble, size, seed), np.arange(size)
        parts = family.split(members, 1 - tested, seed) if tested else [members]
        return [Race(problem, archive, ensemble, family, part, seed, runner) for part in parts]

    with progress(listen, "Racing") as update:

        def show(attempt: Attempt) -> None:
            done = min(revision.comparisons / expected, 1)
            update(done, f"{attempt.schedule} scored {attempt.score.mean:.3f}")

        [first] = races(SCREENING_REPLICAS, derive(seed, "heat"))
        rows = len(ensemble.held_out[0])
        no_forecast = why_no_forecast(problem, budget, rows, unsure) if terms.forecast else None
        # The standing schedule most often wins, and the screening takes its runs from these.
        forecasting = terms.forecast and not no_forecast
        forecast = forecast_gains(first, incumbent, archive) if forecasting else []
        singles = [Schedule.of([(name, 1)], budget) for name in numeric.algorithms]
        first.weights = score_weights(study, first, planner, singles)
        revision = Revision(first, planner, incumbent, seed, effort, show)
        screening = revision.screen(revise=bool(problem.llm and effort.epochs))
        held, verdict, revised = [first], screening.verdict, False
        if screening.leaders and not unsure:
            race, test = races(REPLICAS, seed, TESTED)
            race.weights = test.weights = first.weights
            held += race, test
            revision = replace(revision, race=race)
            second = revision.screen_again(screening.leaders)
            revision.qualified = [*second.leaders, *screening.singles]
            revised = bool(second.leaders)
            verdict = revision.decide(test) if revised else second.verdict
        traces = [each.trace(verdict.winner) for each in held if verdict.winner in each.traces]
        if forecasting and verdict.winner != incumbent:
            forecast = forecast_gains(first, verdict.winner, archive)

    sign = study.objective.sign
    band, *other_bands = _bands(traces, archive.spent, problem.rounds, sign)
    return RaceRecord(
        weights=dict(zip(METRICS, first.weights.tolist(), strict=True)),
        start=archive.spent,
        budget=budget,
        planner="llm" if problem.llm else "numeric search",
        fallbacks=len(fallbacks),
        standing=incumbent,
        challenger=verdict.challenger,
        winner=verdict.winner,
        doubt=unsure,
        on_surrogates=bool(found),
        heat_only=not revised,
        validation=Figure(**asdict(verdict.validation)),
        test=Figure(**asdict(verdict.test)),
        attempts=[_attempt_record(attempt) for attempt in revision.attempts],
        checkpoints=[archive.spent + spent for spent in checkpoints(budget)],
        schedules={
            attempt.schedule: _raced(revision.race, first, attempt.schedule, sign)
            for attempt in revision.attempts
        },
        band=band,
        other_bands=other_bands,
        forecast=forecast,
        no_forecast=NONE_FEASIBLE if forecasting and not forecast else no_forecast,
    )


def _entrants(study: Study, problem: Problem, among: Collection[str] | None) -> list[str]:
    """Those that enter unasked, and those that the study names; or else those `among` them."""
    able = {name: each for name, each in algorithms(problem).items() if not each.objection(problem)}
    named = [spelling(text, problem) for text in study.race.include]
    if among is not None:
        return [name for name in dict.fromkeys([*able, *named]) if name in among]
    unasked = (
        name
        for name, each in able.items()
        if each.enters(problem) and (each.rivals_surrogates or not problem.surrogates)
    )
    return [*dict.fromkeys([*unasked, *named])]


def _attempt_record(attempt: Attempt) -> AttemptRecord:
    return AttemptRecord(
        schedule=attempt.schedule,
        author=attempt.proposal.author,
        reason=attempt.proposal.reason,
        rescaled=attempt.proposal.rescaled,
        accepted=attempt.accepted,
        score=Figure(**asdict(attempt.score)),
    )


def _raced(last: Race, screening: Race, schedule: Schedule, sign: float) -> RacedSchedule:
    race = last if schedule in last.traces else screening
    trace = race.trace(schedule)
    final, best = (race.mean(values.numpy(), race.members) for values in (trace.final, trace.best))
    return RacedSchedule(
        score=Figure(**asdict(race.score(schedule, race.members))),
        metrics=dict(zip(METRICS, race.metrics(schedule).tolist(), strict=True)),
        final=sign * float(final),
        curve=(sign * best).tolist(),
        dropped=race is not last,
    )


def _bands(traces: Sequence[Trace], start: int, rounds: int, sign: float) -> list[Band]:
    """One for each goal. The first is in the objective's own sense."""
    observed = np.concatenate([trace.observed.numpy() for trace in traces])
    observed[:, 0] *= sign
    spent = [start + rounds * (index + 1) for index in range(observed.shape[2])]
    bands = prediction_band(observed).swapaxes(0, 1).tolist()
    return [Band(spent=spent, low=low, median=median, high=high) for low, median, high in bands]
