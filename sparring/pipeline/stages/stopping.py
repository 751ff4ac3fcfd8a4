"""A study's `tolerance`: confirm the answer and stop, once the gain still to be had is below it.

The gain is judged from the run itself. Replicas would cost seconds at each look, and they promise
gains that a run which has converged will never see.
"""

import math
from dataclasses import replace

from sparring.algorithms.registry import algorithm
from sparring.algorithms.society.algorithm import GROWTH, LEAST_INTERVAL
from sparring.algorithms.society.shortlist import gain_left
from sparring.answer.assessment import Assessment
from sparring.answer.confirmation import largest_reserve, reserve
from sparring.answer.recommendation import measurements
from sparring.journal.plan import Plan, Stop
from sparring.models.choice import LIKELY, SURE, front
from sparring.pipeline.events import Listener, Note
from sparring.pipeline.real_run import RealRun
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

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
    if not algorithm(name).evaluates(problem):
        return f"it judges whole evaluations, and {name} makes none. Try --schedule bo"
    if size - (first := _pace(run)[0]) <= _kept_back(run):
        after = f"{first} {'rounds' if problem.chain else 'evaluations'} by {name}"
        return f"it is first judged after {after}, too late to save any"
    return None


def next_look(run: RealRun) -> int | None:
    """What will have been spent when the gain is next judged, if it is to be."""
    plan = run.plan
    if run.evidence.study.tolerance is None or plan.stop or plan.closed or _why_idle(run):
        return None
    first, interval = _pace(run)
    start = max(plan.budget - plan.schedule.phases[-1][1], plan.changed)
    mark = max(start + first, plan.looked + interval)
    return mark if mark < plan.budget - _kept_back(run) else None


def _pace(run: RealRun) -> tuple[int, int]:
    """What the last algorithm spends before the first look, and between the last and the next.

    Surrogate agents learn from every round, but are fitted again for each look.
    """
    rounds, looked = run.problem.rounds, run.plan.looked
    if _learns_agents(run):
        return max(2 * rounds, LEAST_INTERVAL), max(LEAST_INTERVAL, round(GROWTH * looked))
    return FIRST_LOOK * rounds, max(LOOK_EVERY * rounds, looked // 10)


def _learns_agents(run: RealRun) -> bool:
    return algorithm(run.plan.schedule.phases[-1][0]).learns_agents


def remaining_gain(run: RealRun) -> float:
    """What the rest of the budget may gain, if each doubling gains what the run has of late.

    Recent progress is the additive ε-indicator (Zitzler et al., 2003), on the model's means: how
    far the earlier designs that were safe fall short of all that are likely to meet the limits.
    Other objectives count in the first one's units, in proportion to their spreads.
    """
    problem, archive, goals = run.problem, run.archive, run.problem.goals
    if _learns_agents(run):
        before = run.plan.looked or archive.spent // 2
        return gain_left(problem, archive, before, derive(run.seed, "gain", archive.spent))
    window = max(SHORTEST_WINDOW, archive.spent // problem.rounds // 3)
    values = goals.values(archive.outcomes[0])
    whole = values.isfinite().all(1)
    if len(archive.y[0, whole].unique()) < 2 or whole[-window:].sum() < window / 2:
        return math.inf  # On flat ground, or among failures, the search has yet to begin.
    known = Assessment(problem, archive).known
    earlier = known.usable & (known.chance >= SURE)
    earlier[:, -window:] = False
    if not earlier.any():
        return math.inf
    best, spreads = front(goals, known, LIKELY), values[whole, : len(goals.objectives)].std(0)
    units = (spreads[0] / spreads).nan_to_num(posinf=0)
    gaps = known.losses[earlier][:, None] - (known.losses - ERRORS * known.errors)[best]
    progress = (units * gaps).amax(2).amin(0).amax()
    searched = run.plan.budget - largest_reserve(problem, run.plan.budget)
    # Never less than one: however near the end, the answer can still move by as much as of late.
    doublings = max(math.log2(searched / archive.spent), 1)
    return float(progress) * doublings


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
