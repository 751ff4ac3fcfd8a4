"""The end of stage three: the answer, in the user's units."""

from collections.abc import Iterator

from sparring import terminal
from sparring.algorithms.elite import eligible
from sparring.algorithms.selection.chain_conclusion import conclude_chain
from sparring.algorithms.selection.conclusion import conclude
from sparring.algorithms.selection.recommendation import Conclusion, OutlierSummary
from sparring.errors import InputError
from sparring.journal.records import AnswerRecord
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.spending.evaluator import require_success
from sparring.terminal import assignments, number


def answer(campaign: Campaign) -> AnswerRecord:
    """Conclude a run whose plan is done. An answer stands until more is spent."""
    record = campaign.journal.latest(AnswerRecord)
    if not record or record.spent != campaign.archive.spent:
        record = _conclude(campaign)
    for note in record.notes:
        terminal.warn(note)
    return record


def _conclude(campaign: Campaign) -> AnswerRecord:
    workspace, journal, problem = campaign.workspace, campaign.journal, campaign.problem
    require_success(journal, campaign.entries, after=1)
    campaign.finish()
    if not eligible(problem.space, campaign.archive).any():
        raise InputError(
            f"A budget of {workspace.study.budget} gave {campaign.plan.schedule} no successful "
            f"evaluation; one takes {problem.rounds} rounds. Raise the budget with --budget."
        )
    found = (conclude_chain if problem.chain else conclude)(problem, campaign.archive)
    sign = workspace.study.objective.sign
    low, high = sorted(sign * end or 0.0 for end in found.interval)  # never -0
    past = [row.value for row in workspace.history if row.value is not None]
    record = AnswerRecord(
        design=problem.space.decode(found.design),
        estimate=sign * found.loss or 0.0,
        interval=(low, high),
        schedule=str(campaign.plan.schedule),
        spent=campaign.archive.spent,
        confirmed_by=found.fresh,
        notes=[*_notes(campaign, found)],
        history_best=min(past, key=lambda value: sign * value, default=None),
    )
    journal.add_record(record)
    return record


def _notes(campaign: Campaign, found: Conclusion) -> Iterator[str]:
    """What the estimate alone would hide."""
    objective = campaign.workspace.study.objective
    yield from (_of_outliers(campaign, outliers) for outliers in found.outliers)
    if found.long_run is not None:
        yield (
            f"Long runs differ from fresh starts: on them {objective.name} ended near "
            f"{number(objective.sign * found.long_run or 0.0)}. The estimate is for "
            f"{campaign.problem.rounds} rounds from a fresh start; to judge more, raise `rounds`."
        )


def _of_outliers(campaign: Campaign, outliers: OutlierSummary) -> str:
    objective, archive = campaign.workspace.study.objective, campaign.archive
    value = number(objective.sign * archive.y[0, outliers.extreme].item())
    design = assignments(campaign.problem.space.decode(archive.x[0, outliers.extreme]))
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
