"""Several runs of each of some schedules, on paired seeds."""

from collections.abc import Iterator, Sequence
from statistics import fmean, stdev
from typing import Literal

import numpy as np

from sparring.algorithms.archive import Archive
from sparring.algorithms.registry import algorithm
from sparring.errors import InputError
from sparring.journal.basis import fingerprint
from sparring.journal.entries import trajectory
from sparring.journal.overlap import SEEN, mark_seen
from sparring.journal.records import ComparedSchedule, ComparisonRecord
from sparring.pipeline.driver import Driver
from sparring.pipeline.events import Note, progress
from sparring.pipeline.problems import check_own_algorithms, raced_problem, rescaled
from sparring.pipeline.stages.racing import draw_family
from sparring.schedules.batch import checkpoints
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive
from sparring.study.spec import Design
from sparring.verbs.job import Job
from sparring.verbs.opening import apart, tracked


def compare(
    job: Job, texts: Sequence[str], seeds: int, on: Literal["replicas", "simulator"]
) -> ComparisonRecord:
    with tracked(job) as driver:
        budget = job.study.budget
        if on == "simulator":
            driver.check_simulator()
        check_own_algorithms(driver.problem())
        schedules = [Schedule.parse(text, budget, driver.problem()) for text in texts]
        if on == "replicas":
            compared = [*_on_replicas(driver, schedules, seeds)]
        else:
            total = len({*schedules}) * seeds * budget
            sizes = f"{len({*schedules})} schedules × {seeds} seeds × a budget of {budget}"
            cost = f"{total} on the simulator, less whatever is already journalled"
            job.listen(Note(f"{sizes} will spend {cost}."))
            driver.announce_agents(total)
            compared = [_on_simulator(driver, job, schedule, seeds) for schedule in schedules]
        driver.journal.add_record(record := ComparisonRecord(on=on, schedules=compared))
        return record


def _on_replicas(
    driver: Driver, schedules: list[Schedule], seeds: int
) -> Iterator[ComparedSchedule]:
    """Each run has a replica of its own, starts from the history, and is scored on true values."""
    study, space, evidence = driver.study, driver.space, driver.evidence()
    for name in (name for schedule in schedules for name, _ in schedule.phases):
        if algorithm(name).learns_agents:
            raise InputError(f"{name} learns from real rounds. Compare it with --on simulator.")
    ensemble, sign = driver.ensemble(driver.replicas()), study.objective.sign
    problem = raced_problem(driver.problem(), ensemble, evidence.entries)
    start = Archive.after(evidence.observations(evidence.history), runs=1)
    family = draw_family(ensemble, seeds, seed := derive(driver.seed, "compare"))
    race = Race(problem, start, ensemble, family, np.arange(seeds), seed, driver.runner)
    with progress(driver.listen, "Comparing") as update:
        for index, schedule in enumerate(schedules):
            update(index / len(schedules), str(schedule))
            trace = race.trace(rescaled(schedule, study.budget, problem))
            feasible = space.project(trace.designs.to(space.device, space.dtype))
            designs = [space.decode(design) for design in feasible]
            curve = (sign * trace.best.mean(dim=0)).tolist()
            points = dict(zip(checkpoints(study.budget), curve, strict=True))
            yield _summary(schedule, (sign * trace.final).tolist(), designs, points)


def _on_simulator(driver: Driver, job: Job, schedule: Schedule, seeds: int) -> ComparedSchedule:
    """Each run has a full budget, and a journal of its own under `compare/`."""
    answers, curves = [], []
    folder = "compare/" + _folder_name(schedule)
    for index in range(seeds):
        seed = derive(driver.seed, "compare", index)
        with apart(driver, job, f"{folder}/{index + 1}", seed) as own:
            if own.journal.get(SEEN) is None:  # An early release did not note what it had seen.
                mark_seen(own.history, own.study, own.journal)
            own.plan_budget(run := own.resume(schedule), schedule)
            stopped = own.spend(run, f"{schedule}, seed {index + 1} of {seeds}")
            answers.append(own.answer(run, early=stopped))
        points = trajectory(run.entries, job.study)
        curves.append({point.spent: point.best for point in points if point.best is not None})
    shared = [spent for spent in curves[0] if all(spent in curve for curve in curves)]
    mean = {spent: fmean(curve[spent] for curve in curves) for spent in shared}
    return _summary(schedule, [a.estimate for a in answers], [a.design for a in answers], mean)


def _folder_name(schedule: Schedule) -> str:
    """Settings may hold any sign, so a digest stands for a schedule that has some."""
    text = str(schedule)
    return fingerprint(text) if "(" in text else text.replace(":", "_").replace(",", "+")


def _summary(
    schedule: Schedule, values: list[float], designs: list[Design], curve: dict[int, float]
) -> ComparedSchedule:
    return ComparedSchedule(
        schedule=str(schedule),
        mean=fmean(values),
        sd=stdev(values) if len(values) > 1 else 0.0,
        designs=designs,
        spent=[*curve],
        curve=[*curve.values()],
    )
