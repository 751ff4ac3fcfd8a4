"""Stage two: race schedules on the replicas, and choose one for the real budget."""

from collections.abc import Collection, Sequence
from dataclasses import asdict

import numpy as np

from sparring import terminal
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import ALGORITHMS
from sparring.errors import InputError
from sparring.journal.records import (
    AttemptRecord,
    Band,
    Figure,
    RacedSchedule,
    RaceRecord,
    ReplicasRecord,
)
from sparring.llm.client import InvalidReply
from sparring.pipeline.problems import raced_problem, real_problem
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.stages.fitting import Evidence, blindness, doubt, fingerprint, load_ensemble
from sparring.pipeline.stages.scoring import score_weights
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.band import BAND_RUNS, prediction_band
from sparring.schedules.batch import Trace, checkpoints
from sparring.schedules.family import Family
from sparring.schedules.llm_planner import LLMPlanner
from sparring.schedules.metrics import METRICS, WEIGHTS
from sparring.schedules.numeric_planner import NumericPlanner
from sparring.schedules.planner import Attempt, Planner
from sparring.schedules.race import Race
from sparring.schedules.revision import BRIEF, Revision, RevisionSettings
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.seeds import derive

REPLICAS = 48
TESTED = 0.25
"""The share of the replicas that is set aside for the final choice."""


def choose_schedule(workspace: Workspace) -> RaceRecord:
    """Race for the budget that is left, or for a whole one if none is, unless that is done."""
    study, journal = workspace.study, workspace.journal
    replicas = journal.latest(ReplicasRecord)
    if not replicas:
        raise InputError(
            f"{workspace.folder} has no replicas to race on. Fit them with `sparring replicas` "
            "first, or use `sparring run`, which does all three stages."
        )
    check_race(workspace)
    terminal.heading("Stage 2: schedule")
    if replicas.fingerprint != Evidence(workspace).fingerprint:
        terminal.warn(
            "The replicas have not seen the newest data. `sparring replicas` refits them."
        )
    left = study.budget - sum(entry.cost for entry in journal.entries() if entry.finished)
    budget = left if left > 0 else study.budget
    planner = study.llm_for("planner")
    settings = study.race.model_dump(), planner and planner.model
    mark = fingerprint(replicas.fingerprint, budget, settings)
    record = journal.latest(RaceRecord)
    if record and record.fingerprint == mark:
        terminal.say("Nothing new: the schedule is up to date.")
    else:
        standing = record.winner if record else None
        record = hold_race(
            workspace, load_ensemble(workspace, replicas), budget, standing, RevisionSettings()
        )
        record = record.model_copy(update={"fingerprint": mark})
        journal.add_record(record)
    summarise(record)
    return record


def check_race(workspace: Workspace) -> None:
    """Refuse a `[race]` table that cannot be followed."""
    study, problem = workspace.study, real_problem(workspace)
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


def hold_race(
    workspace: Workspace,
    ensemble: Ensemble,
    budget: int,
    standing: str | None,
    effort: RevisionSettings,
    among: Collection[str] = ALGORITHMS,
) -> RaceRecord:
    """Search for a schedule that spends `budget` better than the standing one, from here on."""
    campaign = Campaign(workspace)
    campaign.finish()
    study, archive = workspace.study, campaign.archive
    problem, seed = raced_problem(workspace, ensemble), derive(workspace.seed, "race")
    family = draw_family(ensemble, REPLICAS, seed)
    race, test = (
        Race(problem, archive, ensemble, family, members, seed, workspace.runner)
        for members in family.split(np.arange(REPLICAS), 1 - TESTED, seed)
    )
    if not (study.internals or workspace.planner):
        among = {*among} - {"bo-graph"}  # With no skeleton to speak of, it is a slower bo-trust.
    numeric = NumericPlanner(_entrants(problem, among, study.race.include), budget)
    fallbacks: list[InvalidReply] = []
    planner: Planner = numeric
    if workspace.planner:
        planner = LLMPlanner(workspace.planner, study, len(archive), numeric, fallbacks.append)
    default = default_schedule(problem, budget, regular=not blindness(workspace, ensemble))
    incumbent = _carried_over(standing, problem, budget) or default
    unsure = doubt(workspace, ensemble)
    effort = BRIEF if unsure else effort
    expected = len(numeric.algorithms) + effort.most_proposals

    with terminal.progress("Racing") as update:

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
        more = Race(problem, archive, ensemble, others, extra, band_seed, workspace.runner)
        traces = [each.trace(winner) for each in (race, test, more)]

    sign = study.objective.sign
    return RaceRecord(
        weights=dict(zip(METRICS, race.weights.tolist(), strict=True)),
        start=archive.spent,
        budget=budget,
        planner="llm" if workspace.planner else "numeric search",
        fallbacks=len(fallbacks),
        standing=str(incumbent),
        challenger=str(verdict.challenger),
        winner=str(winner),
        doubt=unsure,
        validation=Figure(**asdict(verdict.validation)),
        test=Figure(**asdict(verdict.test)),
        attempts=[_attempt_record(attempt) for attempt in revision.attempts],
        checkpoints=[archive.spent + spent for spent in checkpoints(budget)],
        schedules={str(schedule): _raced(race, schedule, sign) for schedule in race.traces},
        band=_band(traces, archive.spent, problem.rounds, sign),
    )


def summarise(record: RaceRecord) -> None:
    reviser = "the LLM" if record.planner == "llm" else "a numeric search (no LLM)"
    terminal.say(f"Raced {len(record.schedules)} schedules, revised by {reviser}. The best scores:")
    ranked = sorted(record.schedules.items(), key=lambda item: -item[1].score.mean)
    for schedule, raced in ranked[:3]:
        terminal.say(f"  {raced.score.mean:.3f} ± {raced.score.error:.3f}  {schedule}")
    if tuple(record.weights.values()) != WEIGHTS:
        weights = (f"{name} {weight:.2f}" for name, weight in record.weights.items())
        terminal.say(f"The score weighs {', '.join(weights)}.")
    if record.fallbacks:
        terminal.warn(
            f"The LLM gave no valid reply {record.fallbacks} times, and a numeric search stood in."
        )
    gain = f"{record.test.mean:+.3f} ± {record.test.error:.3f} on the test replicas"
    if record.doubt:
        terminal.warn(f"Kept {record.winner} whatever the scores, since {record.doubt}.")
    elif record.winner != record.standing:
        terminal.say(f"Chose {record.winner}, which beats {record.standing} ({gain}).")
    elif record.challenger != record.standing:
        terminal.say(f"Kept {record.winner}: {record.challenger} is not clearly better ({gain}).")
    else:
        terminal.say(f"Kept {record.winner}: no challenger held a lead on unseen replicas.")


def _entrants(problem: Problem, among: Collection[str], requested: Collection[str]) -> list[str]:
    return [
        name
        for name, algorithm in ALGORITHMS.items()
        if name in among
        and (name in requested or not algorithm.on_request)
        and not algorithm.objection(problem)
    ]


def _carried_over(standing: str | None, problem: Problem, budget: int) -> Schedule | None:
    """The last race's winner, if these replicas can run it."""
    if standing:
        try:
            return Schedule.parse(standing, budget, problem)
        except InputError as error:
            terminal.warn(f"The default schedule takes the place of the standing {error}.")
    return None


def _attempt_record(attempt: Attempt) -> AttemptRecord:
    return AttemptRecord(
        schedule=str(attempt.schedule),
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
