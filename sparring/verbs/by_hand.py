"""A system that is run by hand or by another program: ask for a design, and tell its result."""

import json
import math
from collections.abc import Mapping

from sparring import terminal
from sparring.errors import InputError
from sparring.journal.journal import Entry
from sparring.journal.records import AnswerRecord
from sparring.journal.streaks import Streak
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.stages.answering import answer
from sparring.pipeline.stages.optimizing import adopt_schedule
from sparring.simulators.outputs import checked, failed, unpacked
from sparring.simulators.protocol import Round
from sparring.study.spec import Study
from sparring.study.wording import listed, shown, suggestion
from sparring.verbs.running import mirrored, plan_pilot


def trial_id(entry: Entry) -> int:
    return entry.id + 1


def ask(workspace: Workspace, schedule: str | None) -> Entry | None:
    """A new design, which allows for those still pending; none if the budget or they forbid."""
    if workspace.study.chain:
        raise workspace.study.error(
            ("simulator", "step"), "a chain cannot be run by hand. Use `sparring run`."
        )
    campaign, journal = Campaign(workspace), workspace.journal
    Streak(journal, campaign.entries).close()  # What is asked by hand is never taken back.
    shown_before = journal.setting("shown") or 0
    if waiting := [
        trial_id(entry)
        for entry in campaign.pending
        if entry.id < shown_before and not entry.finished
    ]:
        terminal.say(f"Still waiting for the result of {listed(waiting)}.")
    # Some algorithms ask for a pair, whose second design waits for the next call.
    unshown = [entry for entry in campaign.entries[shown_before:] if not entry.finished]
    if not (batch := unshown or _propose(campaign, schedule)):
        return None
    journal.set("shown", batch[0].id + 1)
    return batch[0]


def _propose(campaign: Campaign, schedule: str | None) -> list[Entry]:
    """The schedule is chosen as late as can be, so that a race on the pilot's results counts."""
    if not schedule:
        plan_pilot(campaign)
    piloting = not campaign.plan.shares and campaign.plan.budget <= campaign.workspace.study.budget
    if piloting and (batch := campaign.propose(1)):
        return batch
    adopt_schedule(campaign, schedule or campaign.plan.requested)
    return campaign.propose(1)


def tell(workspace: Workspace, trial: int, value: object) -> AnswerRecord | None:
    """Record a result. The last of the budget concludes the run."""
    journal, entries = workspace.journal, workspace.journal.entries()
    waiting = {trial_id(entry): entry for entry in entries if not entry.finished}
    if trial not in waiting:
        known = trial in map(trial_id, entries)
        fault = "has been told already, and its result stands" if known else "was never asked for"
        remedy = f"Pending: {listed(waiting)}." if waiting else "Nothing is pending."
        raise InputError(f"ID {shown(trial)} {fault}. {remedy}")
    outcome = _round(unpacked(value, workspace.study), workspace.study)
    Streak(journal, entries).close()  # What is told by hand is never taken back.
    journal.add_round(waiting.pop(trial), outcome)
    terminal.say(f"Recorded. {len(entries) - len(waiting)} of {workspace.study.budget} are told.")
    done = not waiting and len(entries) == workspace.study.budget and journal.has_success()
    if not done:
        return None
    with mirrored(workspace, reported=True):
        return answer(Campaign(workspace))


def read_value(text: str) -> object:
    """VALUE as it is typed: a number, a JSON object, or `failed`."""
    if text.strip().lower() in ("failed", "fail"):
        return None
    try:
        return json.loads(text) if text.lstrip().startswith("{") else float(text)
    except ValueError:
        raise InputError(
            f"{shown(text)} is not a result. Give a number such as 12.5, the word failed, "
            "or a JSON object of the objective and any internals."
        ) from None


def _round(value: object, study: Study) -> Round:
    """A failure has to be told as one. A mere slip is refused, and the design stays pending."""
    names = [study.objective.name, *study.internals]
    objective = value
    if isinstance(value, Mapping):
        if unknown := [name for name in value if name not in names]:
            remedy = suggestion(str(unknown[0]), names)
            raise InputError(f"The study has no result called {shown(unknown[0])}. {remedy}")
        objective = value.get(study.objective.name, value)
    if objective is None or (isinstance(objective, float) and not math.isfinite(objective)):
        return failed("told as failed")
    if (outcome := checked(value, study)).error:
        raise InputError(f"Nothing was recorded: {outcome.error}.")
    return outcome
