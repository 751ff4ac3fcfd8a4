"""Stage three's decisions: the pilot, the schedule to follow, and when to plan again.

Re-planning is the online adaptation of Zhang et al. (2025), section 2.2.
"""

import math
from bisect import bisect
from dataclasses import replace
from itertools import accumulate

from sparring.algorithms.registry import algorithm
from sparring.errors import InputError
from sparring.formatting import number
from sparring.journal.plan import CONFIRMATION, PILOT, Plan
from sparring.journal.records import RaceRecord
from sparring.pipeline.events import Listener, Note, ignore
from sparring.pipeline.problems import refusal, rescaled
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.fitting import LEAST_EVALUATIONS
from sparring.schedules.band import REVIEWS, lowest_so_far
from sparring.schedules.revision import CONTENDERS
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.study.space.constraints import limits_of

PILOT_ROUNDS = 250, 600
"""A chain's pilot is a tenth of its budget, within these. A shorter one misjudges its memory."""
LEAST_PILOT = LEAST_EVALUATIONS + 1
"""Enough for replicas though one fails. Beyond that, the search puts a small budget to more use."""
LEAST_LEFT = 12
"""With fewer evaluations left, a new schedule could change too little to be worth a race."""


def plan_pilot(run: RealRun, listen: Listener = ignore) -> Plan:
    """A pilot of at most a quarter of the budget, if the run is new and little is known."""
    evidence, study = run.evidence, run.evidence.study
    if run.plan.phases or (evidence.scarcest >= LEAST_EVALUATIONS and not run.problem.surrogates):
        return run.plan
    if study.chain:
        wanted = min(max(study.budget // 10, PILOT_ROUNDS[0]), PILOT_ROUNDS[1])
    else:
        enough = min(study.budget // 10, 2 * evidence.space.d)
        wanted = max(enough, LEAST_PILOT) - evidence.scarcest
    if not (size := min(wanted, study.budget // 4)):
        return run.plan
    if run.problem.formulas and not study.chain and size + evidence.scarcest < LEAST_EVALUATIONS:
        return run.plan  # It would buy no replicas, and keep the search from what is known.
    pilot = f"the first {size} {'rounds' if study.chain else 'evaluations'} of the budget"
    known = f"With {evidence.scarcest} evaluations in the history"
    listen(Note(f"{known}, {pilot} buy a space-filling pilot."))
    return Plan.pilot(size)


def plan_budget(
    run: RealRun, wanted: Schedule | str | None, race: RaceRecord | None, listen: Listener = ignore
) -> Plan:
    """The plan, brought up to the study's budget. What it already holds stands."""
    plan, problem, budget = run.plan, run.problem, run.evidence.study.budget
    requested = str(wanted) if wanted else None
    if run.committed > budget:
        raise InputError(
            f"The run has already committed {run.committed}, more than the budget of {budget}. "
            "Raise the budget, or start a new run in another folder with --out."
        )
    tolerance, stop = run.evidence.study.tolerance, plan.stop
    stands = stop and tolerance and stop.gain < tolerance and plan.budget <= budget <= stop.budget
    unfit = None if stands or budget == run.committed else _unfit(run)
    if stands or (budget == plan.budget and not unfit):
        if requested and requested != plan.requested:
            remedy = "raise the budget, or start a new run in another folder with --out"
            kept = f"This run keeps its schedule, {plan.schedule}."
            listen(Note(f"{kept} To use {requested}, {remedy}.", warning=True))
        return plan
    shrunk = budget < plan.budget or bool(unfit and run.committed < plan.budget)
    rest = budget - (run.committed if shrunk else plan.budget)
    race = race if race and not requested and is_unused(race, plan) else None
    if unfit and plan.requested and not (wanted or race):
        remedy = "Undo that change of the study, or name another with --schedule"
        raise InputError(f"The run cannot go on, as {unfit}. {remedy}.")
    if shrunk and plan.shares and rest and not unfit:
        schedule = Schedule.of(plan.remainder(run.committed).phases, rest)
    elif race:
        schedule = rescaled(race.winner, rest, problem)
    elif plan.shares and requested in (None, plan.requested) and not unfit:
        schedule = Schedule.of(plan.shares[-1:], rest)
    elif wanted:
        schedule = rescaled(wanted, rest, problem)
    else:
        schedule = default_schedule(problem, rest)
    if unfit:
        listen(Note(f"The run goes on with {schedule}, as {unfit}.", warning=True))
    # A band says nothing of a run that starts from other data, or has another budget.
    predicted = race.id if race and (race.start, race.budget) == (run.committed, rest) else None
    plan = run.plan_with(schedule, instead=shrunk)
    return replace(plan, race=predicted, requested=requested or plan.requested, stop=None)


def is_unused(race: RaceRecord, plan: Plan) -> bool:
    """Whether it has not been followed already, nor was for budget that has been planned since."""
    return not (plan.shares and (race.replan or race.id == plan.race or race.start < plan.budget))


def _unfit(run: RealRun) -> str | None:
    """Why the algorithms that are yet to run no longer can, if a change of the study stops one."""
    ahead = [name for name, until in run.plan.phases if until > run.committed]
    names = [*ahead, *dict(run.plan.shares[-1:])]
    faults = (refusal(name, run.problem) for name in names if name not in (PILOT, CONFIRMATION))
    return next(filter(None, faults), None)


def next_review(plan: Plan, rounds: int) -> int | None:
    """What will have been spent at the next review, if the run follows a race."""
    if plan.stop or any(algorithm(name).learns_agents for name, _ in plan.shares):
        return None
    start = plan.budget - plan.schedule.budget
    marks = (start + round(share * plan.schedule.budget) for share in REVIEWS)
    last = plan.budget - LEAST_LEFT * rounds
    return next((mark for mark in marks if plan.race and plan.reviewed < mark <= last), None)


def departure(run: RealRun, race: RaceRecord) -> str | None:
    """How a goal's best value since the race lies outside its prediction band, if one does."""
    study, rounds = run.evidence.study, run.problem.rounds
    since = run.archive_since(bisect([*accumulate(each.cost for each in run.entries)], race.start))
    if not (count := min(since.spent // rounds, len(race.band.spent))):
        return None
    names = [each.name for each in study.objectives or [study.objective]]
    names += [f"the excess over {study.constraints[each.index]}" for each in limits_of(study)]
    signs = [each.sign for each in study.objectives or [study.objective]] + [1] * len(names)
    lowest = lowest_so_far(run.problem, since, 0, count * rounds)[0, :, -1].tolist()
    bands = race.band, *race.other_bands
    for name, sign, best, band in zip(names, signs, lowest, bands, strict=False):
        stored = sign if band is race.band else 1
        low, high = sorted(stored * end[count - 1] for end in (band.low, band.high))
        if math.isfinite(best) and (best < low or best > high):
            values = sign * best, *sorted((sign * low, sign * high))
            shown = [number(value, high - low) for value in values]
            return (
                f"with {band.spent[count - 1]} spent, the best value of {name} is {shown[0]}, "
                f"{'better' if best < low else 'worse'} than the {shown[1]} to {shown[2]} that was "
                "predicted"
            )
    return None


def contenders(race: RaceRecord) -> list[str] | None:
    """The best single algorithms of a race, which a re-plan races again; None if it ranked none."""
    singles = [schedule.phases[0][0] for schedule in race.ranked if len(schedule.phases) == 1]
    return singles[:CONTENDERS] if len(singles) > 1 else None
