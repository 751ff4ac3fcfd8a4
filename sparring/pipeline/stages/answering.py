"""The end of stage three: the answer, in the user's units."""

from sparring.algorithms.chain_conclusion import conclude_chain
from sparring.algorithms.conclusion import conclude
from sparring.algorithms.elite import eligible
from sparring.errors import InputError
from sparring.pipeline.spending.campaign import Campaign
from sparring.pipeline.spending.paying import require_success
from sparring.pipeline.storage.records import AnswerRecord


def answer(campaign: Campaign) -> AnswerRecord:
    """Conclude a run whose plan is done. An answer stands until more is spent."""
    workspace, journal, problem = campaign.workspace, campaign.journal, campaign.problem
    record = journal.latest(AnswerRecord)
    if record and record.spent == campaign.archive.spent:
        return record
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
        history_best=min(past, key=lambda value: sign * value, default=None),
    )
    journal.add_record(record)
    return record
