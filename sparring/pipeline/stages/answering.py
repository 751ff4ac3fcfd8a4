"""The end of stage three: the answer, in the user's units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.elite import eligible
from sparring.answer.chain_conclusion import conclude_chain
from sparring.answer.conclusion import conclude
from sparring.answer.decision import Decision, decide
from sparring.answer.outcomes import Outcome, measure_outcomes
from sparring.answer.recommendation import Conclusion, OutlierSummary, measurements_of
from sparring.errors import InputError
from sparring.formatting import assignments, number
from sparring.journal.basis import worded
from sparring.journal.plan import PILOT
from sparring.journal.records import AnswerRecord, FrontPoint, OutcomeRecord
from sparring.models.choice import LIKELY, SURE
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.knowing import assessed
from sparring.simulators.outputs import disagreements
from sparring.study.best import history_best
from sparring.study.goals import decisive_internals
from sparring.study.space.constraints import limits_of
from sparring.study.spec import Study
from sparring.study.wording import listed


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
    archive = _unmeasured(run.archive) if "objectives" in changed else run.archive
    decision = None if problem.goals.is_plain else decide(problem, archive)
    design = decision.design if decision else (found := _concluded(run, changed)).design
    latest = run.archive_since(since) if since else run.archive
    repeats = int(((latest.x == design).all(2) & latest.y.isfinite()).sum())
    is_mixed = bool(since and repeats)
    archive = latest if is_mixed else run.archive
    measured = _measured(run, archive, design) if decision or is_mixed or study.internals else []
    if is_mixed and repeats == 1:
        measured = [*map(_widened, measured, _measured(run, run.archive, design))]
    if decision or is_mixed:
        assert measured[0], "an evaluation has succeeded"
        fresh = sum(each.cost for each in measurements_of(design, archive))
        found = Conclusion(design, *measured[0], fresh)
    is_unproven = is_mixed or not found.fresh
    unchecked = bool(decision and decision.feasible and is_unproven and _may_break(run, measured))
    sign = study.objective.sign
    low, high = sorted(sign * end or 0.0 for end in found.interval)  # never -0
    notes = [*_notes(run, found), *(_doubts(study, decision, unchecked) if decision else ())]
    if changed:
        notes.append(f"{ended}This is the best of its results. Raise the budget to search on.")
    if is_mixed:
        notes.append("The estimate rests only on results from after the simulator's last change.")
    if changed and not found.fresh and low < high:
        notes.append("No fresh run has confirmed this design, which was chosen after a change.")
    outcomes = {study.objective.name: Outcome(sign * found.loss or 0.0, (low, high))}
    outcomes |= {k: each for k, each in zip(study.internals, measured[1:], strict=True) if each}
    return AnswerRecord(
        design=problem.space.decode(found.design),
        estimate=sign * found.loss or 0.0,
        interval=(low, high),
        schedule=str(plan.schedule) or f"{PILOT}:{spent}",
        spent=spent,
        confirmed_by=found.fresh,
        approximations=assessed(run.evidence, problem.formulas),
        notes=notes,
        history_best=history_best(study, run.evidence.history),
        outcomes={
            k: OutcomeRecord(estimate=v.mean, interval=v.interval) for k, v in outcomes.items()
        },
        feasible=decision.feasible and not unchecked if decision and limits_of(study) else None,
        front=_front(run, decision) if decision and study.objectives else None,
    )


def _unreported(run: RealRun) -> list[str]:
    """The objectives and limited outcomes of which nothing is known."""
    study = run.evidence.study
    known = dict(zip(study.internals, run.archive.internals[0].isfinite().any(0), strict=True))
    return [name for name in decisive_internals(study) if not known[name]]


def _concluded(run: RealRun, changed: Sequence[str]) -> Conclusion:
    """A design that was chosen before a change stands only if no other clearly beats it."""
    concluded = conclude_chain if run.problem.chain else conclude
    found = concluded(run.problem, run.archive)
    if not changed:
        return found
    other = concluded(run.problem, _unmeasured(run.archive))
    is_better = other.loss < found.interval[0] and not other.design.equal(found.design)
    return other if is_better else found


def _unmeasured(archive: Archive) -> Archive:
    """A copy in which the design that was measured last is one candidate among the others."""
    results = [
        replace(each, query=replace(each.query, purpose="select"))
        if each.query.purpose == "estimate"
        else each
        for each in archive.results
    ]
    return replace(archive, results=results)


def _measured(run: RealRun, archive: Archive, design: Tensor) -> list[Outcome | None]:
    goals = run.problem.goals
    asked = () if goals.is_plain else goals.all
    return measure_outcomes(run.problem, archive, design, {at for g in asked for at in g.weights})


def _widened(single: Outcome | None, pooled: Outcome | None) -> Outcome | None:
    """One run shows no noise, so its margin is the whole interval that all the results give."""
    if not (single and pooled):
        return single
    (low, high), margin = single.interval, pooled.interval[1] - pooled.interval[0]
    return Outcome(single.mean, (low - margin, high + margin))


def _may_break(run: RealRun, outcomes: list[Outcome | None]) -> bool:
    """Whether the intervals reach past a limit. A design that one lucky run picked may be there."""
    ends = [each.interval if each else (-math.inf, math.inf) for each in outcomes]
    return any(
        sum(max(w * end for end in ends[at]) for at, w in limit.weights.items()) > limit.bound
        for limit in run.problem.goals.limits
    )


def _front(run: RealRun, decision: Decision) -> list[FrontPoint]:
    objectives = run.evidence.study.objectives
    points = zip(decision.front, decision.losses.tolist(), decision.errors.tolist(), strict=True)
    return [
        FrontPoint(
            design=run.problem.space.decode(design),
            estimates={o.name: o.sign * loss for o, loss in zip(objectives, losses, strict=True)},
            margins={o.name: 1.96 * error for o, error in zip(objectives, errors, strict=True)},
        )
        for design, losses, errors in points
        if decision.feasible
    ]


def _doubts(study: Study, decision: Decision, unchecked: bool) -> Iterator[str]:
    limits = " and ".join(study.constraints[limit.index] for limit in limits_of(study))
    if not len(decision.front):
        yield "No result reported every objective and limited outcome. Return them all in a dict."
    elif unchecked:
        yield f"No fresh run has shown that this design meets {limits}. Raise the budget."
    elif decision.chance < LIKELY:
        yield f"No design was found that meets {limits}. This one came nearest."
    elif decision.chance < SURE:
        yield f"The chance that this design meets {limits} is only about {decision.chance:.0%}."
    bounds = [math.inf if o.threshold is None else o.sign * o.threshold for o in study.objectives]
    if (
        bounds
        and decision.feasible
        and not (decision.losses <= decision.losses.new_tensor(bounds)).all(1).any()
    ):
        yield "No design was found within all the thresholds, so the front ignores them."


def _notes(run: RealRun, found: Conclusion) -> Iterator[str]:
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
    yield from (_of_outliers(run, outliers) for outliers in found.outliers)
    if found.long_run is not None:
        yield (
            f"Long runs differ from fresh starts: on them {objective.name} ended near "
            f"{number(objective.sign * found.long_run)}. The estimate is for "
            f"{run.problem.rounds} rounds from a fresh start; to judge more, raise `rounds`."
        )


def _of_outliers(run: RealRun, outliers: OutlierSummary) -> str:
    objective, archive = run.evidence.study.objective, run.archive
    value = number(objective.sign * archive.y[0, outliers.extreme].item())
    design = assignments(run.problem.space.decode(archive.x[0, outliers.extreme]))
    example = f"{objective.name} = {value} at {design}"
    if outliers.added is None:
        if outliers.count > 1:
            return f"{outliers.count} wild values, such as {example}, are taken for penalties."
        return (
            f"One wild value, {example}, is left out as an accident or a penalty. "
            "If it could strike the recommended design too, the estimate is far off."
        )
    added = f"adds {number(objective.sign * outliers.added)} to the estimate"
    if outliers.count == 1:
        return f"One wild value, {example}, did not repeat. As a rare shock it {added}."
    return (
        f"{outliers.count} of {len(archive)} evaluations were shocks, such as {example}. "
        f"Their risk, pooled over neighbouring designs, {added}."
    )
