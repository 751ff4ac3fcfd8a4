"""Designs measured apart from the study's budget, on shared seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Self

from sparring.errors import InputError
from sparring.formatting import assignments, number
from sparring.journal.entries import Entry, as_row
from sparring.pipeline.driver import Driver
from sparring.pipeline.events import Note, progress
from sparring.pipeline.spending.evaluator import (
    AllFailed,
    Evaluator,
    forget_failures,
    require_success,
)
from sparring.pipeline.spending.forecast import REFUSED
from sparring.seeds import derive
from sparring.simulators.outputs import disagreements
from sparring.simulators.steady_state import independent_mean, steady_mean, warm_up
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.measurements import measuring
from sparring.verbs.opening import open_driver
from sparring.verbs.transcript import society_lines

REPLICATIONS = 10
"""By default, of a plain simulator. A chain has one trajectory."""
PREDICTIONS = 48


@dataclass(frozen=True)
class MeasuredDesign:
    design: Design
    mean: float
    interval: tuple[float, float] | None
    """There is none from a single value."""
    replications: int
    failures: int
    values: list[float | None]
    """The objective in each replication, or None where that failed."""
    outcomes: dict[str, dict[str, Any]]
    predicted: bool = False
    """Whether surrogate agents played it, so that it is no measurement of the real ones."""
    gain: dict[str, Any] | None = None
    """Over the first of several designs. An improvement is positive."""


@dataclass(frozen=True)
class Sample:
    """One outcome in each replication, and in each round of them all. None is a missing value."""

    values: list[float | None]
    rounds: list[float | None]

    @classmethod
    def of(cls, name: str, entries: Sequence[Entry], study: Study) -> Self:
        rows = (as_row(entry, study) for entry in entries)
        states = (paid.state or {} for entry in entries for paid in entry.rounds)
        return cls(
            [
                row.value if name == study.objective.name else row.internals.get(name)
                for row in rows
            ],
            [value if isinstance(value := s.get(name), int | float) else None for s in states],
        )

    def gain_over(self, other: "Sample", sign: int) -> "Sample":
        """The paired differences of losses, where both have a value."""

        def gains(own: list[float | None], base: list[float | None]) -> list[float | None]:
            pairs = zip(own, base, strict=True) if len(own) == len(base) else ()
            return [None if a is None or b is None else sign * (b - a) + 0.0 for a, b in pairs]

        return Sample(gains(self.values, other.values), gains(self.rounds, other.rounds))

    def estimate(self) -> dict[str, Any] | None:
        """Replications are independent. Within a single trajectory, batch means stand for them."""
        values, rounds = ([v for v in each if v is not None] for each in (self.values, self.rounds))
        if len(values) < 2 and len(rounds) < 2:
            return {"estimate": fmean(one), "interval": None} if (one := values or rounds) else None
        found = independent_mean(values) if len(values) > 1 else steady_mean(rounds)
        return {"estimate": found.mean, "interval": found.interval}


class PartlyMeasured(InputError):
    """Some of several designs gave no result."""

    results: list[tuple[MeasuredDesign, list[str]]]
    """Those of the others."""


def simulate(
    job: Job, designs: Sequence[Design], replications: int | None, *, surrogates: bool = False
) -> list[tuple[MeasuredDesign, list[str]]]:
    """Each design's measurement, and a society's rounds. A repeat is free."""
    play = _predict if surrogates else _replicate
    played: dict[int, tuple[MeasuredDesign, Sample, list[str]]] = {}
    faults, results, sign = [], [], job.study.objective.sign
    with open_driver(job) as driver:
        for at, design in enumerate(designs):
            try:
                played[at] = play(driver, job, design, replications)
            except AllFailed as error:
                if len(designs) == 1:
                    raise
                faults.append(f"The design {assignments(design)} could not be measured. {error}")
    for at, (measured, sample, lines) in played.items():
        if at and 0 in played:
            first, base, _ = played[0]
            unpaired = {"estimate": sign * (first.mean - measured.mean), "interval": None}
            gain = None if surrogates else sample.gain_over(base, sign).estimate()
            measured = replace(measured, gain=gain or unpaired)
        results.append((measured, lines))
    if faults:
        means = (f"{assignments(m.design)} has a mean of {number(m.mean)}." for m, _ in results)
        partly = PartlyMeasured("\n".join([*faults, *means]))
        partly.results = results
        raise partly
    return results


def _replicate(
    driver: Driver, job: Job, design: Design, replications: int | None
) -> tuple[MeasuredDesign, Sample, list[str]]:
    study, name = job.study, job.study.objective.name
    count = replications or (1 if study.chain else REPLICATIONS)
    with measuring(driver, job, design) as own:
        own.check_simulator()
        own.announce_agents(count * study.rounds)
        entries = _measure(own, design, count)
        samples = {each: Sample.of(each, entries, study) for each in (name, *study.internals)}
        outcomes = {k: found for k, sample in samples.items() if (found := sample.estimate())}
        if name not in outcomes:
            raise AllFailed("Every replication failed. Ask for more with --replications.")
        if errors := [paid.error for entry in entries for paid in entry.rounds if paid.error]:
            text = f"{len(errors)} calls failed. The last error:\n{errors[-1]}"
            job.listen(Note(f"At {assignments(design)}: {text}", warning=True))
        for warning in disagreements((paid for entry in entries for paid in entry.rounds), study):
            job.listen(Note(warning, warning=True))
        if study.gated:
            _warn_of_refusals(own, design, entries)
        society = own.system.society
        lines = [*society_lines(society, study, own.journal, entries)] if society else []
    (mean, interval), sample = outcomes[name].values(), samples[name]
    failures = sample.rounds.count(None)
    return (
        MeasuredDesign(design, mean, interval, count, failures, sample.values, outcomes),
        sample,
        lines,
    )


def _warn_of_refusals(driver: Driver, design: Design, entries: Sequence[Entry]) -> None:
    """They are read from the journal, so a result that is reused keeps its warning."""
    keys = (driver.journal.round_key(entry.id) for entry in entries)
    faults = [reply.fault for key in keys for reply in driver.journal.replies(key).values()]
    if reasons := [fault for fault in faults if fault is not None]:
        text = REFUSED.format(len(reasons), len(faults), reasons[-1])
        driver.listen(Note(f"At {assignments(design)}: {text}", warning=True))


def _predict(
    driver: Driver, job: Job, design: Design, replications: int | None
) -> tuple[MeasuredDesign, Sample, list[str]]:
    """The design as surrogates of the run folder's agents play it. No model is called."""
    study, count = job.study, replications or PREDICTIONS
    if not (driver.system.society and driver.system.model):
        raise InputError("--surrogates needs a Society whose agents a language model plays.")
    driver.check_simulator()
    courses, steady = driver.surrogates.predict(design, count), slice(warm_up(study.rounds), None)
    values = [None if c.error else study.objective.sign * fmean(c.losses[steady]) for c in courses]
    if not (played := [value for value in values if value is not None]):
        raise AllFailed(f"The surrogates could not play this design:\n{courses[-1].error}")
    mean, failures = fmean(played), count - len(played)
    outcomes = {study.objective.name: {"estimate": mean, "interval": None}}
    predicted = MeasuredDesign(
        design, mean, None, count, failures, values, outcomes, predicted=True
    )
    return predicted, Sample(values, []), []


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
