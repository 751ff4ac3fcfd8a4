"""The loop of the real run: propose, commit, evaluate, tell."""

import math

from sparring.algorithms.elite import eligible
from sparring.formatting import assignments, number
from sparring.journal.entries import Entry, as_row, evaluations
from sparring.journal.journal import Journal
from sparring.journal.plan import PLAN
from sparring.journal.settings import SHOWN
from sparring.pipeline.events import Committed, Evaluated, Listener, progress
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.spending.evaluator import Evaluator
from sparring.pipeline.spending.forecast import Forecast
from sparring.pipeline.spending.system import System
from sparring.study.best import BestSoFar
from sparring.study.designs import is_feasible
from sparring.study.space.constraints import limits_of
from sparring.study.space.cube import Space
from sparring.study.spec import Study


def propose(run: RealRun, journal: Journal, width: int) -> list[Entry]:
    """The run's next batch, committed with the plan that it belongs to."""
    batch = run.propose(width)
    with journal.transaction():
        journal.put(PLAN, run.plan)
        journal.add_entries(batch)
    return batch


def move_infeasible(journal: Journal, space: Space) -> None:
    """Run no more of a design that a changed study forbids, unless it was handed out by `ask`."""
    for entry in journal.entries()[journal.get(SHOWN) :]:
        if entry.finished or is_feasible(entry.design, space.study):
            continue
        if entry.rounds:
            journal.reopen(entry.id, kept=len(entry.rounds), cost=len(entry.rounds))
        else:
            journal.amend(entry, space.decode(space.sample((), space.generator(entry.seed))))


def spend(
    run: RealRun,
    journal: Journal,
    system: System,
    listen: Listener,
    task: str,
    pause: int | None = None,
    forecast: Forecast | None = None,
) -> bool:
    """Run the plan to its end, or until `pause` is spent. True if a listener stopped it first."""
    study, spent = system.study, run.paid
    best = BestSoFar(study, evaluations(run.entries, study))
    standing = _standing(study, best, next((e for e in reversed(run.entries) if e.finished), None))

    with progress(listen, task) as update, system.start() as simulator:

        def count() -> None:
            nonlocal spent
            spent += 1
            update(spent / run.plan.budget, f"{spent} of {study.budget} spent. {standing}")
            if forecast:
                forecast.update(run.entries, spent)

        evaluator = Evaluator(system, simulator, journal, run.entries, listen, count, run.add_probe)
        if not run.pending:  # The last command may have been stopped just short of this.
            evaluator.review()
            run.absorb()
        while run.pending or run.archive.spent < (pause or math.inf):
            if not (batch := [*run.pending] or propose(run, journal, system.workers)):
                evaluator.finish()
                run.absorb()
                break
            total, stop = run.archive.spent, False
            evaluator.evaluate(batch)
            run.absorb()
            for entry in batch:
                row, total = as_row(entry, study), total + entry.cost
                if entry.evaluation:
                    best.add(row)
                standing = _standing(study, best, entry)
                event = Evaluated(dict(row.design), row.value, row.internals, total, study.budget)
                stop = bool(listen(event))
            if not evaluator.streak.length:  # Failures are taken back if they prove an outage.
                listen(Committed())
            if stop and spent < study.budget and journal.has_success() and _has_answer(run):
                return True
        if run.paid >= (run.plan.budget if run.plan.stop else study.budget) and not pause:
            evaluator.streak.close()
    return False


def _has_answer(run: RealRun) -> bool:
    """Asked of a replay, since an algorithm that has been told to finish cannot go on."""
    replay = RealRun(run.problem, run.evidence, run.plan, run.seed).finish()
    return bool(eligible(run.problem.space, replay.archive).any())


def _standing(study: Study, best: BestSoFar, latest: Entry | None) -> str:
    """For the progress line: the best evaluation so far, or else where the search stands."""
    if best.row:
        name = f" {study.objective.name}" * bool(study.objectives)
        return f"Best{name} so far: {number(best.value or 0)} at {assignments(best.row.design)}"
    if not latest:
        return ""
    none = "No feasible design yet. " * (latest.evaluation and bool(limits_of(study)))
    return f"{none}Now at {assignments(latest.design)}"
