"""Stage three: spend the real budget."""

import math

from sparring import terminal
from sparring.errors import InputError
from sparring.journal.entries import as_row
from sparring.journal.journal import Entry
from sparring.journal.records import RaceRecord
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.spending.evaluator import Payer
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.tracking.mirror import Mirror


def adopt_schedule(campaign: Campaign, requested: str | None) -> None:
    """Bring the plan up to the study's budget. What it already holds stands."""
    workspace, plan, problem = campaign.workspace, campaign.plan, campaign.problem
    budget = workspace.study.budget
    if campaign.committed > budget:
        raise InputError(
            f"{workspace.folder} has already committed {campaign.committed}, more than the budget "
            f"of {budget}. Raise the budget, or start a new run in another folder with --out."
        )
    if budget == plan.budget:
        if requested and requested != plan.requested:
            terminal.warn(
                f"This run keeps its schedule, {plan.schedule}. To use {requested}, "
                "raise the budget, or start a new run in another folder with --out."
            )
        return
    shrunk = budget < plan.budget
    rest = budget - (campaign.committed if shrunk else plan.budget)
    race = None if requested else workspace.journal.latest(RaceRecord)
    if race and plan.shares and (race.replan or race.id == plan.race or race.start < plan.budget):
        race = None  # It has been followed already, or was for budget that has been planned since.
    if shrunk and plan.shares and rest:
        schedule = Schedule.of(plan.remainder(campaign.committed).phases, rest)
    elif race:
        schedule = Schedule.parse(race.winner, rest, problem)
    elif plan.shares and requested in (None, plan.requested):
        schedule = Schedule.of(plan.shares[-1:], rest)
    elif requested:
        schedule = Schedule.parse(requested, rest, problem)
    else:
        schedule = default_schedule(problem, rest)
    # A band says nothing of a run that starts from other data, or has another budget.
    predicted = race and (race.start, race.budget) == (campaign.committed, rest)
    plan.race = race.id if race and predicted else None
    plan.requested = requested or plan.requested
    campaign.follow(schedule, instead=shrunk)


def spend(
    campaign: Campaign, title: str, mirror: Mirror | None = None, pause: int | None = None
) -> None:
    """Run the plan to its end, or until `pause` is spent."""
    workspace = campaign.workspace
    study, workers = workspace.study, workspace.options.workers
    spent = campaign.paid
    best = Best(workspace)
    for entry in campaign.entries:
        best.consider(entry)

    with terminal.progress(title) as update, workspace.workers() as simulator:

        def count() -> None:
            nonlocal spent
            spent += 1
            update(spent / campaign.plan.budget, f"{spent} of {study.budget} spent. {best}")

        payer = Payer(workspace, simulator, campaign.entries, count, campaign.charge_probe)
        if not campaign.pending:  # The last command may have been stopped just short of this.
            payer.review()
            campaign.absorb()
        while campaign.pending or campaign.archive.spent < (pause or math.inf):
            if not (batch := campaign.pending or campaign.propose(workers)):
                payer.finish()
                campaign.absorb()
                break
            payer.pay(batch)
            campaign.absorb()
            for entry in batch:
                best.consider(entry)
            if mirror and not payer.streak.length:  # MLflow cannot take a step back.
                mirror.sync_if_due()
        if campaign.paid >= study.budget and not pause:
            payer.streak.close()


class Best:
    """The best evaluation so far, luck included; or where a chain stands, if there is none."""

    def __init__(self, workspace: Workspace) -> None:
        self._study = workspace.study
        self._loss = math.inf
        self._text = ""

    def consider(self, entry: Entry) -> None:
        row = as_row(entry, self._study)
        if not entry.finished or row.value is None:
            return
        loss = self._study.objective.sign * row.value
        if entry.evaluation and loss < self._loss:
            self._loss = loss
            self._text = (
                f"Best so far: {terminal.number(row.value)} at {terminal.assignments(row.design)}"
            )
        elif math.isinf(self._loss):
            self._text = f"Now at {terminal.assignments(row.design)}"

    def __str__(self) -> str:
        return self._text
