"""Several runs of each of some schedules, on paired seeds."""

from collections.abc import Sequence
from statistics import fmean, stdev

import numpy as np

from sparring import terminal
from sparring.algorithms.archive import Archive
from sparring.journal.entries import trajectory
from sparring.journal.records import ComparedSchedule, ComparisonRecord
from sparring.pipeline.problems import raced_problem, real_problem
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.stages.answering import answer
from sparring.pipeline.stages.fitting import fit_replicas, load_ensemble
from sparring.pipeline.stages.optimizing import adopt_schedule, spend
from sparring.pipeline.stages.racing import draw_family
from sparring.pipeline.stages.summary import announce_agents, summarise_usage
from sparring.schedules.batch import checkpoints
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive
from sparring.study.space.observations import Observations
from sparring.study.spec import Design
from sparring.verbs.running import open_campaign


def compare_on_replicas(workspace: Workspace, texts: Sequence[str], seeds: int) -> ComparisonRecord:
    """Each run has a replica of its own, starts from the history, and is scored on true values."""
    study, sign = workspace.study, workspace.study.objective.sign
    _parse(workspace, texts)
    ensemble = load_ensemble(workspace, fit_replicas(workspace))
    problem, space = raced_problem(workspace, ensemble), workspace.space
    start = Archive.of(Observations.of(workspace.history, study, space), runs=1)
    seed = derive(workspace.seed, "compare")
    race = Race(
        problem,
        start,
        ensemble,
        draw_family(ensemble, seeds, seed),
        np.arange(seeds),
        seed,
        workspace.runner,
    )
    compared = []
    with terminal.progress("Comparing") as update:
        for index, text in enumerate(texts):
            update(index / len(texts), text)
            schedule = Schedule.parse(text, study.budget, problem)
            trace = race.trace(schedule)
            feasible = space.project(trace.designs.to(space.device, space.dtype))
            designs = [space.decode(design) for design in feasible]
            curve = (sign * trace.best.mean(dim=0)).tolist()
            points = dict(zip(checkpoints(study.budget), curve, strict=True))
            compared.append(_summary(schedule, (sign * trace.final).tolist(), designs, points))
    return ComparisonRecord(on="replicas", schedules=compared)


def compare_on_simulator(
    workspace: Workspace, texts: Sequence[str], seeds: int
) -> ComparisonRecord:
    """Each run has a full budget, and a journal of its own under `compare/`."""
    workspace.check_simulator()
    schedules, budget = _parse(workspace, texts), workspace.study.budget
    total = len({*schedules}) * seeds * budget
    terminal.say(
        f"{len({*schedules})} schedules × {seeds} seeds × a budget of {budget} "
        f"will spend {total} on the simulator, less whatever is already journalled."
    )
    announce_agents(workspace, total)
    compared = [_repeat(workspace, schedule, seeds) for schedule in schedules]
    return ComparisonRecord(on="simulator", schedules=compared)


def table(record: ComparisonRecord) -> str:
    width = max(len(row.schedule) for row in record.schedules)
    return "\n".join(
        f"{row.schedule:{width}}  {terminal.number(row.mean, row.sd)} ± {terminal.number(row.sd)}"
        f"  (mean ± sd of {len(row.designs)} runs on the {record.on})"
        for row in record.schedules
    )


def _parse(workspace: Workspace, texts: Sequence[str]) -> list[Schedule]:
    return [Schedule.parse(text, workspace.study.budget, real_problem(workspace)) for text in texts]


def _repeat(workspace: Workspace, schedule: Schedule, seeds: int) -> ComparedSchedule:
    answers, curves = [], []
    folder = "compare/" + str(schedule).replace(":", "_").replace(",", "+")
    for index in range(seeds):
        seed = derive(workspace.seed, "compare", index)
        with workspace.apart(f"{folder}/{index + 1}", seed) as own:
            campaign = open_campaign(own, str(schedule))
            adopt_schedule(campaign, str(schedule))
            spend(campaign, f"{schedule}, seed {index + 1} of {seeds}")
            answers.append(answer(campaign))
            summarise_usage(own.journal)
            points = trajectory(campaign.entries, own.study)
        curves.append({point.spent: point.best for point in points if point.best is not None})
    shared = [spent for spent in curves[0] if all(spent in curve for curve in curves)]
    mean = {spent: fmean(curve[spent] for curve in curves) for spent in shared}
    return _summary(schedule, [a.estimate for a in answers], [a.design for a in answers], mean)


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
