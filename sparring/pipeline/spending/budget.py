"""The loop of the real run: propose, commit, evaluate, tell."""

import math

from sparring.algorithms.elite import eligible
from sparring.formatting import assignments, number
from sparring.journal.entries import Entry, as_row
from sparring.journal.journal import Journal
from sparring.journal.plan import PLAN
from sparring.journal.settings import SHOWN
from sparring.pipeline.events import Committed, Evaluated, Listener, progress
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.spending.evaluator import Evaluator
from sparring.pipeline.spending.forecast import Forecast
from sparring.pipeline.spending.system import System
from sparring.study.designs import is_feasible
from sparring.study.goals import Goals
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
    study, spent, best = system.study, run.paid, _Best(system.study)
    for entry in run.entries:
        best.consider(entry)

    with progress(listen, task) as update, system.start() as simulator:

        def count() -> None:
            nonlocal spent
            spent += 1
            update(spent / run.plan.budget, f"{spent} of {study.budget} spent. {best.text}")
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
                best.consider(entry)
                row, total = as_row(entry, study), total + entry.cost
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


class _Best:
    """The best evaluation so far, luck included; or else where the search stands.

    With limits or several objectives, no one value makes an evaluation the best.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._loss, self.text = study, math.inf, ""
        self._ranks = Goals.of(study).is_plain

    def consider(self, entry: Entry) -> None:
        row = as_row(entry, self._study)
        if not entry.finished or row.value is None:
            return
        loss = self._study.objective.sign * row.value
        if self._ranks and entry.evaluation and loss < self._loss:
            self._loss = loss
            self.text = f"Best so far: {number(row.value)} at {assignments(row.design)}"
        elif math.isinf(self._loss):
            self.text = f"Now at {assignments(row.design)}"
