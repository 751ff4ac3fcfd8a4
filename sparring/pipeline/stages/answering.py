"""The end of stage three: the answer, in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sparring.algorithms.elite import eligible
from sparring.answer.assessment import Assessment
from sparring.answer.conclusion import Conclusion, conclude
from sparring.answer.intervals import MeasuredMean, OutlierSummary
from sparring.answer.measurement import measure
from sparring.answer.recommendation import measurements
from sparring.errors import InputError
from sparring.formatting import assignments, number
from sparring.journal.basis import worded
from sparring.journal.plan import PILOT
from sparring.journal.records import AnswerRecord, FrontPoint, OutcomeRecord
from sparring.models.choice import FEASIBLE, LIKELY, SURE, thresholds
from sparring.models.estimates import Estimates
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.explaining import explain, no_effect_warnings
from sparring.pipeline.stages.knowing import assessed
from sparring.simulators.outputs import disagreements
from sparring.study.best import history_best
from sparring.study.goals import decisive_internals
from sparring.study.space.constraints import limits_of
from sparring.study.spec import Study
from sparring.study.wording import listed

FEWEST_ROWS = 8
"""With fewer evaluations and no rollouts, the model knows too little of the noise."""


def conclude_run(
    run: RealRun, *, early: bool = False, changed: Sequence[str] = (), since: int = 0
) -> AnswerRecord:
    """From a finished run. One that was stopped `early` is concluded from what it has.

    `changed` names the facts that are not as the search had them. The entries before `since` were
    played by an earlier version of the simulator.
    """
    problem, study, spent = run.problem, run.evidence.study, run.archive.spent
    plan = run.plan.cut(len(run.plan.phases), spent) if early else run.plan
    ended = f"The search ended before a change to {worded(changed)}. " * bool(changed)
    if not eligible(problem.space, run.archive).any():
        cost = f"; one takes {problem.rounds} rounds" if problem.chain else ""
        raise InputError(
            f"{ended}A budget of {study.budget} gave {plan.schedule} no successful "
            f"evaluation of a design that the study allows{cost}. Raise the budget with --budget."
        )
    if changed and (unknown := _unreported(run)):
        raise InputError(
            f"{ended}No result holds {listed(unknown)}. Undo the change, or raise the budget "
            "with --budget to measure what is missing."
        )
    assessment = Assessment(problem, run.archive)
    found = conclude(assessment, changed=bool(changed), anew="objectives" in changed)
    notes = []
    if ended:
        notes.append(f"{ended}This is the best of its results. Raise the budget to search on.")
    if latest := since and _measured_since(run, since, found):
        found = replace(found, outcomes=latest)
        notes.append("The estimate rests only on results from after the simulator's last change.")
    if changed and not found.loss.fresh and found.loss.interval[0] < found.loss.interval[1]:
        notes.append("No fresh run has confirmed this design, which was chosen after a change.")
    is_few = run.archive.evaluated.sum() < FEWEST_ROWS and not run.archive.low_fidelity
    # The runs that overturned one design have also tested the model that names its successor.
    is_tested = found.loss.fresh or (measurements(run.archive) and not changed)
    feasible, reservation = _verdict(run, found, unproven=bool(latest or is_few or not is_tested))
    names = zip((study.objective.name, *study.internals), found.outcomes, strict=True)
    outcomes = {name: _record(each, _sign(study, name)) for name, each in names if each}
    effects = explain(assessment, problem.space.decode(found.design))
    notes += no_effect_warnings(effects)
    return AnswerRecord(
        design=effects.design,
        effects=effects,
        estimate=outcomes[study.objective.name].estimate,
        interval=outcomes[study.objective.name].interval,
        schedule=str(plan.schedule) or f"{PILOT}:{spent}",
        spent=spent,
        confirmed_by=found.loss.fresh,
        approximations=assessed(run.evidence, problem.formulas),
        notes=[*_notes(run, found, feasible), *filter(None, [reservation]), *notes],
        history_best=history_best(study, run.evidence.history),
        outcomes=outcomes,
        feasible=feasible if problem.goals.limits else None,
        front=_front(run, found.front if feasible else None) if study.objectives else None,
    )


def _unreported(run: RealRun) -> list[str]:
    """The objectives and limited outcomes of which nothing is known."""
    study = run.evidence.study
    known = dict(zip(study.internals, run.archive.internals[0].isfinite().any(0), strict=True))
    return [name for name in decisive_internals(study) if not known[name]]


def _measured_since(run: RealRun, entry: int, found: Conclusion) -> list[MeasuredMean | None]:
    """From the results since an entry alone, if they include the design."""
    archive = run.archive_since(entry)
    if not (repeats := int(((archive.x == found.design).all(2) & archive.y.isfinite()).sum())):
        return []
    latest = measure(Assessment(run.problem, archive), found.design)
    return [*map(_widened, latest, found.outcomes)] if repeats == 1 else latest


def _widened(single: MeasuredMean | None, pooled: MeasuredMean | None) -> MeasuredMean | None:
    """One run shows no noise, so its margin is the whole interval that all the results give."""
    if not (single and pooled):
        return single
    margin = pooled.interval[1] - pooled.interval[0]
    return replace(single, interval=(single.mean - margin, single.mean + margin))


def _sign(study: Study, name: str) -> float:
    """The factor from an outcome in the archive to the user's units."""
    return study.objective.sign if name == study.objective.name else 1


def _record(found: MeasuredMean, sign: float) -> OutcomeRecord:
    low, high = sorted(sign * end or 0.0 for end in found.interval)  # never -0
    return OutcomeRecord(estimate=sign * found.mean or 0.0, interval=(low, high))


def _verdict(run: RealRun, found: Conclusion, *, unproven: bool) -> tuple[bool, str | None]:
    """Whether the design is called feasible, and any reservation. Its measurements can veto it.

    An `unproven` design, which one lucky run may have picked, needs intervals within the limits.
    """
    study, chance = run.evidence.study, found.chance
    limits = " and ".join(study.constraints[limit.index] for limit in limits_of(study))
    excesses = [*map(found.excess, run.problem.goals.limits)] or [(0, 0, 0)]
    low, mean, high = map(max, zip(*excesses, strict=True))
    if found.front is None:
        return False, (
            "No result reported every objective and limited outcome. Return them all in a dict."
        )
    if chance < LIKELY or low > 0:
        return False, f"No design was found that meets {limits}. This one came nearest."
    if chance >= FEASIBLE and unproven and high > 0:
        return False, f"No fresh run has shown that this design meets {limits}. Raise the budget."
    if chance < SURE:
        reservation = f"The chance that this design meets {limits} is about {chance:.0%}."
        return chance >= FEASIBLE and mean <= 0, reservation
    if mean > 0:
        return True, (
            f"The few fresh runs average a little beyond {limits}, which their noise explains. "
            f"On all the results, the chance that the design meets it is {chance:.0%}."
        )
    return True, None


def _front(run: RealRun, front: Estimates | None) -> list[FrontPoint]:
    if front is None:
        return []
    objectives = run.evidence.study.objectives
    points = zip(front.designs[0], front.losses[0].tolist(), front.errors[0].tolist(), strict=True)
    return [
        FrontPoint(
            design=run.problem.space.decode(design),
            estimates={o.name: o.sign * loss for o, loss in zip(objectives, losses, strict=True)},
            margins={o.name: 1.96 * error for o, error in zip(objectives, errors, strict=True)},
        )
        for design, losses, errors in points
    ]


def _notes(run: RealRun, found: Conclusion, feasible: bool) -> Iterator[str]:
    """What the estimate alone would hide."""
    objective = run.evidence.study.objective
    yield from disagreements(
        (paid for each in run.entries for paid in each.rounds), run.evidence.study
    )
    if stop := run.plan.stop:
        yield (
            f"The run stopped early: the rest of its budget of {stop.budget} was expected to "
            f"improve {objective.name} by about {number(stop.gain)}, which is within the tolerance."
        )
    for at, outcome in enumerate(found.outcomes):
        yield from (_of_outliers(run, at, each) for each in (outcome.outliers if outcome else ()))
    if feasible and found.front:
        losses = found.front.losses
        if (losses > thresholds(run.problem.goals, losses)).any(2).all():
            yield "No design was found within all the thresholds, so the front ignores them."
    if found.loss.long_run is not None:
        yield (
            f"Long runs differ from fresh starts: on them {objective.name} ended near "
            f"{number(objective.sign * found.loss.long_run)}. The estimate is for "
            f"{run.problem.rounds} rounds from a fresh start; to judge more, raise `rounds`."
        )


def _of_outliers(run: RealRun, at: int, outliers: OutlierSummary) -> str:
    study, archive = run.evidence.study, run.archive
    name = (study.objective.name, *study.internals)[at]
    value = number(_sign(study, name) * archive.outcomes[0, outliers.extreme, at].item())
    design = assignments(run.problem.space.decode(archive.x[0, outliers.extreme]))
    example = f"{name} = {value} at {design}"
    if outliers.added is None:
        if outliers.count > 1:
            return f"{outliers.count} wild values, such as {example}, are taken for penalties."
        return (
            f"One wild value, {example}, is left out as an accident or a penalty. "
            "If it could strike the recommended design too, the estimate is far off."
        )
    added = f"adds {number(_sign(study, name) * outliers.added)} to the estimate"
    if outliers.count == 1:
        return f"One wild value, {example}, may be a rare shock. As one it {added}."
    return (
        f"{outliers.count} of {len(archive)} evaluations were shocks, such as {example}. "
        f"Their risk, pooled over neighbouring designs, {added}."
    )
