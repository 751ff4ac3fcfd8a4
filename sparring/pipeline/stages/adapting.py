"""Online adaptation: re-plan when the real run leaves the band that its replicas predicted.

After Zhang et al. (2025), section 2.2.
"""

from sparring import terminal
from sparring.journal.entries import trajectory
from sparring.journal.records import RaceRecord
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.stages.fitting import fit_replicas, load_ensemble
from sparring.pipeline.stages.racing import hold_race, summarise
from sparring.schedules.band import REVIEWS
from sparring.schedules.revision import BRIEF
from sparring.schedules.schedule import Schedule

LEAST_LEFT = 12
"""With fewer evaluations left, a new schedule could change too little to be worth a race."""
CONTENDERS = 3


def next_review(campaign: Campaign) -> int | None:
    """What will have been spent at the next review, if the run follows a race."""
    plan = campaign.plan
    start = plan.budget - plan.schedule.budget
    marks = (start + round(share * plan.schedule.budget) for share in REVIEWS)
    last = plan.budget - LEAST_LEFT * campaign.problem.rounds
    return next((mark for mark in marks if plan.race and plan.reviewed < mark <= last), None)


def review(campaign: Campaign, mark: int) -> Campaign:
    """The run, ready to go on: as it was if all is as predicted, or else newly planned."""
    journal, spent = campaign.journal, campaign.archive.spent
    races = journal.records(RaceRecord)
    followed = next(race for race in races if race.id == campaign.plan.race)
    if not campaign.plan.closed and (reason := departure(campaign, followed)):
        terminal.warn(f"\nRe-planning: {reason}.")
        rest = campaign.plan.remainder(spent)
        # A run that was stopped after the race finds it in the journal.
        race = races[-1]
        if race.replan != reason:
            race = _race_again(campaign, followed, rest, reason)
            journal.add_record(race)
        summarise(race)
        campaign = Campaign(campaign.workspace)  # The skeletons are new.
        campaign.plan.race, campaign.plan.reviewed = race.id, mark
        if race.winner != race.standing:
            campaign.follow(
                Schedule.parse(race.winner, rest.budget, campaign.problem), instead=True
            )
    campaign.plan.reviewed = mark
    campaign.save_plan()
    return campaign


def departure(campaign: Campaign, race: RaceRecord) -> str | None:
    """How the best value since the race lies outside its band, if it does."""
    study, band = campaign.workspace.study, race.band
    points = trajectory(campaign.entries, study, since=race.start)[: len(band.spent)]
    if not points or (best := points[-1].best) is None:
        return None
    low, high = band.low[len(points) - 1], band.high[len(points) - 1]
    if low <= best <= high:
        return None
    better = (best < low) == (study.objective.goal == "minimize")
    shown = [terminal.number(value, high - low) for value in (best, low, high)]
    return (
        f"with {points[-1].spent} spent, the best value is {shown[0]}, "
        f"{'better' if better else 'worse'} than the {shown[1]} to {shown[2]} that was predicted"
    )


def _race_again(campaign: Campaign, last: RaceRecord, rest: Schedule, reason: str) -> RaceRecord:
    """Refit on all the data, and race the rest of the plan against the best single algorithms."""
    workspace = campaign.workspace
    ensemble = load_ensemble(workspace, fit_replicas(workspace))
    ranked = sorted(last.schedules, key=lambda text: -last.schedules[text].score.mean)
    singles = [text.partition(":")[0] for text in ranked if "," not in text][:CONTENDERS]
    race = hold_race(workspace, ensemble, rest.budget, str(rest), BRIEF, singles)
    return race.model_copy(update={"replan": reason})
