"""The end of stage three: the answer, in the user's units."""

from collections.abc import Iterator

from sparring.algorithms.elite import eligible
from sparring.algorithms.selection.chain_conclusion import conclude_chain
from sparring.algorithms.selection.conclusion import conclude
from sparring.algorithms.selection.recommendation import Conclusion, OutlierSummary
from sparring.errors import InputError
from sparring.formatting import assignments, number
from sparring.journal.plan import PILOT
from sparring.journal.records import AnswerRecord
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.knowing import assessed


def conclude_run(run: RealRun, *, early: bool = False) -> AnswerRecord:
    """From a finished run. One that was stopped `early` is concluded from what it has."""
    problem, study, spent = run.problem, run.evidence.study, run.archive.spent
    plan = run.plan.cut(len(run.plan.phases), spent) if early else run.plan
    if not eligible(problem.space, run.archive).any():
        raise InputError(
            f"A budget of {study.budget} gave {plan.schedule} no successful "
            f"evaluation; one takes {problem.rounds} rounds. Raise the budget with --budget."
        )
    found = (conclude_chain if problem.chain else conclude)(problem, run.archive)
    sign = study.objective.sign
    low, high = sorted(sign * end or 0.0 for end in found.interval)  # never -0
    past = [row.value for row in run.evidence.history if row.value is not None]
    return AnswerRecord(
        design=problem.space.decode(found.design),
        estimate=sign * found.loss or 0.0,
        interval=(low, high),
        schedule=str(plan.schedule) or f"{PILOT}:{spent}",
        spent=spent,
        confirmed_by=found.fresh,
        approximations=assessed(run.evidence, problem.formulas),
        notes=[*_notes(run, found)],
        history_best=min(past, key=lambda value: sign * value, default=None),
    )


def _notes(run: RealRun, found: Conclusion) -> Iterator[str]:
    """What the estimate alone would hide."""
    objective = run.evidence.study.objective
    yield from (_of_outliers(run, outliers) for outliers in found.outliers)
    if found.long_run is not None:
        yield (
            f"Long runs differ from fresh starts: on them {objective.name} ended near "
            f"{number(objective.sign * found.long_run or 0.0)}. The estimate is for "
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
