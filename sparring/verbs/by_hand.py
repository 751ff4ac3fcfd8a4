"""A system that is run by hand or by another program: ask for a design, and tell its result.

Only `ask` and the last `tell` need torch, so they import the pipeline for themselves.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from sparring.errors import InputError
from sparring.journal.entries import Entry
from sparring.journal.journal import Journal
from sparring.journal.settings import SHOWN
from sparring.journal.streaks import Streak
from sparring.pipeline.events import Note
from sparring.simulators.outputs import checked, disagreements, failed, unpacked
from sparring.simulators.protocol import Round
from sparring.study.designs import as_it_was_run
from sparring.study.spec import Design, Study
from sparring.study.wording import listed, shown, suggestion
from sparring.verbs.job import Job, open_journal

if TYPE_CHECKING:
    from sparring.journal.records import AnswerRecord
    from sparring.report.findings import Findings


def trial_id(entry: Entry) -> int:
    return entry.id + 1


def ask(job: Job, schedule: str | None = None) -> Entry | None:
    """A new design, which allows for those still pending; none if the budget or they forbid."""
    from sparring.pipeline.problems import check_own_algorithms
    from sparring.pipeline.spending.budget import move_infeasible, propose
    from sparring.verbs.opening import open_driver

    if job.study.chain:
        problem = "a chain cannot be run by hand. Use `sparring run`."
        raise job.study.error(("simulator", "step"), problem)
    with open_driver(job) as driver:
        move_infeasible(journal := driver.journal, driver.space)
        run = driver.real_run()
        check_own_algorithms(run.problem)
        Streak(journal, run.entries).close()  # What is asked by hand is never taken back.
        handed_out = journal.get(SHOWN)
        if job.study.tolerance and not handed_out:
            idle = "`tolerance` does not stop a run by hand. To end it sooner, lower the budget."
            job.listen(Note(idle, warning=True))
        if waiting := [trial_id(e) for e in run.entries[:handed_out] if not e.finished]:
            job.listen(Note(f"Still waiting for the result of {listed(waiting)}."))
        # Some algorithms ask for a pair, whose second design waits for the next call.
        batch = [entry for entry in run.entries[handed_out:] if not entry.finished]
        # The schedule is chosen as late as can be, so that a race on the pilot's results counts.
        if not (batch or schedule):
            driver.plan_pilot(run)
        if not (batch or run.plan.shares) and run.plan.budget <= job.study.budget:
            batch = propose(run, journal, 1)
        if not batch:
            run = run if schedule or run.plan.requested else driver.race_again(run)
            driver.plan_budget(run, schedule or run.plan.requested)
            batch = propose(run, journal, 1)
        if batch:
            journal.put(SHOWN, batch[0].id + 1)
        return batch[0] if batch else None


def tell(
    job: Job,
    trial: int,
    value: object,
    design: str | Mapping[str, object] | None = None,
    *,
    replace: bool = False,
) -> "tuple[AnswerRecord, Findings] | None":
    """Record a result, with any inputs that differed from those that were asked for.

    The last of the budget concludes the run.
    """
    with open_journal(job) as journal:
        entries = journal.entries()
        waiting = {trial_id(entry): entry for entry in entries if not entry.finished}
        if replace and not job.study.chain:
            waiting |= {trial_id(each): each for each in entries if trial_id(each) == trial}
        if trial not in waiting:
            known = trial in map(trial_id, entries)
            fault = (
                "has been told already (--replace corrects it)" if known else "was never asked for"
            )
            remedy = f"Pending: {listed(waiting)}." if waiting else "Nothing is pending."
            raise InputError(f"ID {shown(trial)} {fault}. {remedy}")
        entry = waiting[trial]
        design = as_it_was_run(entry.design, design or {}, job.study)
        outcome = _round(unpacked(value, job.study), design, job.study)
        for warning in disagreements([outcome], job.study):
            job.listen(Note(warning, warning=True))
        last = len(waiting) == 1 and len(entries) == job.study.budget
        if not (last and (outcome.state or journal.has_success())):
            _record(job, journal, entries, entry, design, outcome)
            return None

        from sparring.report.findings import Findings
        from sparring.verbs.opening import tracked

        with tracked(job, journal, reported=True) as driver:
            _record(job, journal, entries, entry, design, outcome)
            return driver.answer(driver.real_run()), Findings.of(job.study, journal)


def _record(
    job: Job, journal: Journal, entries: list[Entry], entry: Entry, design: Design, outcome: Round
) -> None:
    Streak(journal, entries).close()  # What is told by hand is never taken back.
    with journal.transaction():
        if entry.finished or design != entry.design:
            journal.amend(entry, design)
        journal.add_round(entry, outcome)
    job.listen(
        Note(f"Recorded. {sum(e.finished for e in entries)} of {job.study.budget} are told.")
    )


def _round(value: object, design: Design, study: Study) -> Round:
    """A failure has to be told as one. A mere slip is refused, and the design stays pending."""
    names = [study.objective.name, *study.internals]
    objective = value
    if isinstance(value, Mapping):
        if unknown := [name for name in value if name not in names]:
            remedy = suggestion(str(unknown[0]), names)
            raise InputError(f"The study has no result called {shown(unknown[0])}. {remedy}")
        objective = value.get(study.objective.name, value)
    if objective is None or (isinstance(objective, float) and not math.isfinite(objective)):
        return failed("told as failed")
    if (outcome := checked(value, design, study)).error:
        raise InputError(f"Nothing was recorded: {outcome.error}.")
    return outcome
