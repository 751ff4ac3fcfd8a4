"""A study's `tolerance`: confirm the answer and stop, once the gain still to be had is below it.

The gain is judged from the run itself. Replicas would cost seconds at each look, and they promise
gains that a run which has converged will never see.
"""

import math
from dataclasses import replace

from sparring.algorithms.elite import eligible
from sparring.algorithms.registry import algorithm
from sparring.answer.confirmation import largest_reserve, reserve
from sparring.answer.ranking import rank
from sparring.answer.recommendation import measurements
from sparring.journal.plan import Plan, Stop
from sparring.pipeline.events import Listener, Note
from sparring.pipeline.real_run import RealRun
from sparring.schedules.schedule import Schedule

FIRST_LOOK, LOOK_EVERY = 15, 5
"""In evaluations by the schedule's last algorithm, since the study last changed. Later looks are a
tenth of the run apart."""
SHORTEST_WINDOW = 10
"""Progress is taken over the last third of the evaluations, and over no fewer than these."""
ERRORS = 1.0
"""How many standard errors of the best design's mean count as progress that noise may hide."""


def warn_if_idle(run: RealRun, listen: Listener) -> None:
    if run.evidence.study.tolerance and not run.plan.stop and (reason := _why_idle(run)):
        text = f"`tolerance` will not stop this run before its budget is spent: {reason}."
        listen(Note(text, warning=True))


def _why_idle(run: RealRun) -> str | None:
    """Why a tolerance could never stop this run, which has a schedule."""
    problem, (name, size) = run.problem, run.plan.schedule.phases[-1]
    if not problem.goals.is_plain:
        return "it is for one objective, with no limit on an outcome"
    if not algorithm(name).evaluates(problem):
        return f"it judges whole evaluations, and {name} makes none. Try --schedule bo"
    if size - FIRST_LOOK * problem.rounds <= _kept_back(run):
        return f"it is first judged after {FIRST_LOOK} evaluations by {name}, too late to save any"
    return None


def next_look(run: RealRun) -> int | None:
    """What will have been spent when the gain is next judged, if it is to be."""
    plan, rounds = run.plan, run.problem.rounds
    if run.evidence.study.tolerance is None or plan.stop or plan.closed or _why_idle(run):
        return None
    first = max(plan.budget - plan.schedule.phases[-1][1], plan.changed) + FIRST_LOOK * rounds
    mark = max(first, plan.looked + max(LOOK_EVERY * rounds, plan.looked // 10))
    return mark if mark < plan.budget - _kept_back(run) else None


def remaining_gain(run: RealRun) -> float:
    """What the rest of the budget may gain, if each doubling gains what the run has of late."""
    problem, archive = run.problem, run.archive
    losses = archive.y[eligible(problem.space, archive)]
    window = max(SHORTEST_WINDOW, archive.spent // problem.rounds // 3)
    if len(losses.unique()) < 2 or archive.y[0, -window:].isfinite().sum() < window / 2:
        return math.inf  # On flat ground, or among failures, the search has yet to begin.
    ranking = rank(problem, archive)
    mean, sd = ranking.mean[0], ranking.sd[0]
    progress = mean[:-window].min() - mean.min() if len(mean) > window else math.inf
    searched = run.plan.budget - largest_reserve(problem, run.plan.budget)
    # Never less than one: however near the end, the answer can still move by as much as of late.
    doublings = max(math.log2(searched / archive.spent), 1)
    return float(progress + ERRORS * sd[mean.argmin()]) * doublings


def look(run: RealRun) -> Plan:
    """The plan as it goes on: unchanged, or with nothing left but to confirm the answer."""
    problem, archive, spent = run.problem, run.archive, run.archive.spent
    gain, tolerance = remaining_gain(run), run.evidence.study.tolerance
    if run.plan.closed or tolerance is None or not gain < tolerance:
        return replace(run.plan, looked=spent)
    most = min(spent + largest_reserve(problem, spent), run.plan.budget)
    confirming = 0 if measurements(archive) else reserve(problem, archive, most)
    plan = run.plan_with(Schedule.of(run.plan.shares[-1:], confirming), instead=True)
    return replace(plan, looked=spent, stop=Stop(gain, run.plan.budget))


def _kept_back(run: RealRun) -> int:
    """A stop later than this before the end would save nothing."""
    return largest_reserve(run.problem, run.plan.budget) + run.problem.rounds
