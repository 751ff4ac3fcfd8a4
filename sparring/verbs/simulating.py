"""One design, measured apart from the study's budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from sparring.errors import InputError
from sparring.journal.entries import Entry, as_row
from sparring.pipeline.driver import Driver
from sparring.pipeline.events import Note, progress
from sparring.pipeline.evidence import fingerprint
from sparring.pipeline.spending.evaluator import Evaluator, forget_failures, require_success
from sparring.seeds import derive
from sparring.simulators.steady_state import independent_mean, steady_mean, warm_up
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.opening import apart, open_driver
from sparring.verbs.transcript import society_lines

REPLICATIONS = 10
"""By default, of a plain simulator. A chain has one trajectory."""
PREDICTIONS = 48


@dataclass(frozen=True)
class Measurement:
    design: Design
    mean: float
    interval: tuple[float, float] | None
    """There is none from a single value."""
    replications: int
    failures: int
    predicted: bool = False
    """Whether surrogate agents played it, so that it is no measurement of the real ones."""


def simulate(
    job: Job, design: Design, replications: int | None, *, surrogates: bool = False
) -> tuple[Measurement, list[str]]:
    """The measurement, and a society's rounds. Each design has a journal, so a repeat is free."""
    if surrogates:
        return _predict(job, design, replications), []
    study, name = job.study, f"simulate/{fingerprint(design)}"
    count = replications or (1 if study.chain else REPLICATIONS)
    with open_driver(job) as driver, apart(driver, job, name, driver.seed) as own:
        own.check_simulator()
        own.announce_agents(count * study.rounds)
        entries = _measure(own, design, count)
        measurement = _measurement(study, design, entries)
        if errors := [paid.error for entry in entries for paid in entry.rounds if paid.error]:
            text = f"{len(errors)} calls failed. The last error:\n{errors[-1]}"
            job.listen(Note(text, warning=True))
        society = own.system.society
        return measurement, [
            *society_lines(society, study, own.journal, entries)
        ] if society else []


def _predict(job: Job, design: Design, replications: int | None) -> Measurement:
    """The design as surrogates of the run folder's agents play it. No model is called."""
    study, count = job.study, replications or PREDICTIONS
    with open_driver(job) as driver:
        if not (driver.system.society and driver.system.model):
            raise InputError("--surrogates needs a Society whose agents a language model plays.")
        driver.check_simulator()
        courses = driver.surrogates.predict(design, count)
    means = [fmean(each.losses[warm_up(study.rounds) :]) for each in courses if not each.error]
    if not means:
        raise InputError(f"The surrogates could not play this design:\n{courses[-1].error}")
    mean = study.objective.sign * fmean(means)
    return Measurement(design, mean, None, count, count - len(means), predicted=True)


def _measure(driver: Driver, design: Design, count: int) -> list[Entry]:
    journal, system, rounds = driver.journal, driver.system, driver.study.rounds
    forget_failures(journal, driver.listen)
    entries = journal.entries()[:count]
    new = [
        Entry(
            id=at,
            leader=at,
            phase=0,
            algorithm="simulate",
            purpose="estimate",
            evaluation=True,
            cost=rounds,
            start=None,
            seed=derive(driver.seed, "simulate", at),
            design=design,
        )
        for at in range(len(entries), count)
    ]
    journal.add_entries(new)
    entries += new
    with progress(driver.listen, "Simulating") as update, system.start() as simulator:

        def show() -> None:
            update(sum(len(entry.rounds) for entry in entries) / (count * rounds), "")

        evaluator = Evaluator(system, simulator, journal, entries, driver.listen, show)
        evaluator.evaluate(entries)
        evaluator.finish()
        evaluator.streak.close()
    require_success(journal, entries, after=1)
    return entries


def _measurement(study: Study, design: Design, entries: Sequence[Entry]) -> Measurement:
    """Replications are independent. Within a single trajectory, batch means stand for them."""
    values = [value for entry in entries if (value := as_row(entry, study).value) is not None]
    states = [paid.state for entry in entries for paid in entry.rounds]
    rounds = [state[study.objective.name] for state in states if state]
    if not rounds:
        raise InputError("Every replication failed. Ask for more with --replications.")
    if len(rounds) == 1:
        return Measurement(design, fmean(rounds), None, len(entries), states.count(None))
    estimate = independent_mean(values) if len(values) > 1 else steady_mean(rounds)
    return Measurement(design, estimate.mean, estimate.interval, len(entries), states.count(None))
