"""The stages joined up, as `run` and `optimize` go through them."""

from collections.abc import Iterator
from contextlib import contextmanager

from sparring import terminal
from sparring.errors import InputError
from sparring.journal.records import AnswerRecord, RaceRecord
from sparring.journal.streaks import Streak
from sparring.pipeline.problems import real_problem
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.spending.evaluator import forget_failures
from sparring.pipeline.stages.adapting import next_review, review
from sparring.pipeline.stages.answering import answer
from sparring.pipeline.stages.fitting import Evidence, draw_for_search, fit_replicas
from sparring.pipeline.stages.optimizing import adopt_schedule, spend
from sparring.pipeline.stages.racing import check_race, choose_schedule
from sparring.pipeline.stages.summary import announce_agents, summarise_spending, summarise_usage
from sparring.schedules.schedule import Schedule
from sparring.simulators.workers import check_workers
from sparring.tracking.mirror import Mirror

PILOT_ROUNDS = 250, 600
"""A chain's pilot is a tenth of its budget, within these. A shorter one misjudges its memory."""


@contextmanager
def mirrored(workspace: Workspace, *, reported: bool = False) -> Iterator[Mirror]:
    """Work whose results go to MLflow, and whose cost in LLM calls is told at the end."""
    mirror = Mirror(workspace.study, workspace.journal)
    yield mirror
    summarise_usage(workspace.journal)
    if reported:
        _report(workspace)
    mirror.sync()


def _report(workspace: Workspace) -> None:
    """A picture that cannot be drawn must not keep a paid answer from the user."""
    from sparring.report.writing import write_report  # Matplotlib is slow to import.

    try:
        terminal.say(f"Report: {write_report(workspace.study, workspace.journal)}")
    except Exception as error:
        terminal.warn(
            f"The report could not be written ({error!r}). `sparring report` tries again."
        )


def run(workspace: Workspace, schedule: str | None, mirror: Mirror | None) -> AnswerRecord:
    """All three stages, or as many as are still to do. With a schedule, only the last."""
    campaign = open_campaign(workspace, schedule)
    announce_agents(workspace, workspace.study.budget - campaign.paid)
    if not schedule and not campaign.plan.shares:
        check_race(workspace)
        _buy_pilot(campaign, mirror)
        if Evidence(workspace).enough:
            fit_replicas(workspace)
            choose_schedule(workspace)
            campaign = Campaign(workspace)  # The skeletons are new.
            if mirror:
                mirror.sync()
        else:
            terminal.warn("There are too few data for replicas, so the default schedule runs.")
    return _stage_three(campaign, schedule, mirror)


def optimize(workspace: Workspace, schedule: str | None, mirror: Mirror | None) -> AnswerRecord:
    """The third stage alone."""
    campaign = open_campaign(workspace, schedule)
    announce_agents(workspace, workspace.study.budget - campaign.paid)
    if not (schedule or campaign.plan.shares or workspace.journal.latest(RaceRecord)):
        raise InputError(
            f"{workspace.folder} has no schedule yet. Race for one with `sparring schedule` (after "
            "`sparring replicas`), name one with --schedule, or use `sparring run` for all stages."
        )
    return _stage_three(campaign, schedule, mirror)


def open_campaign(workspace: Workspace, schedule: str | None) -> Campaign:
    """The real run as it stands, once all that could be refused has been checked."""
    journal = workspace.journal
    told = sum(entry.finished for entry in journal.entries())
    if workspace.has_simulator or told < workspace.study.budget:
        workspace.check_simulator()
        if workspace.options.workers > 1 and not workspace.cluster:
            check_workers(workspace.simulator, workspace.function)
        forget_failures(journal)
    if schedule is not None:
        parsed = Schedule.parse(schedule, workspace.study.budget, real_problem(workspace))
        if "bo-graph" in dict(parsed.phases):
            draw_for_search(workspace)
    return Campaign(workspace)


def plan_pilot(campaign: Campaign) -> None:
    """Plan a pilot of at most a quarter of the budget, if the run is new and little is known."""
    study = campaign.workspace.study
    if campaign.plan.phases or (evidence := Evidence(campaign.workspace)).enough:
        return
    if study.chain:
        wanted = min(max(study.budget // 10, PILOT_ROUNDS[0]), PILOT_ROUNDS[1])
    else:
        wanted = max(10, 2 * campaign.problem.space.d) - evidence.evaluations
    if size := min(wanted, study.budget // 4):
        campaign.add_pilot(size)
        unit = "rounds" if study.chain else "evaluations"
        terminal.say(
            f"With {evidence.evaluations} evaluations in the history, "
            f"the first {size} {unit} of the budget buy a space-filling pilot."
        )


def _buy_pilot(campaign: Campaign, mirror: Mirror | None) -> None:
    plan_pilot(campaign)
    if campaign.archive.spent < campaign.plan.budget <= campaign.workspace.study.budget:
        spend(campaign, "Pilot", mirror)


def _stage_three(campaign: Campaign, schedule: str | None, mirror: Mirror | None) -> AnswerRecord:
    workspace = campaign.workspace
    adopt_schedule(campaign, schedule)
    terminal.heading("Stage 3: optimize")
    if campaign.paid < workspace.study.budget or Streak(workspace.journal, campaign.entries).length:
        so_far = (
            f", with {campaign.paid} of {workspace.study.budget} spent" if campaign.paid else ""
        )
        terminal.say(f"Running {campaign.plan.schedule} on the simulator{so_far}.")
        while mark := next_review(campaign):
            spend(campaign, "Optimizing", mirror, pause=mark)
            campaign = review(campaign, mark)
        spend(campaign, "Optimizing", mirror)
    record = answer(campaign)
    summarise_spending(workspace, campaign.entries)
    return record
