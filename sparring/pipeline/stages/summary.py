"""The few lines that say what a run will cost, and what it found."""

from collections.abc import Sequence

from sparring import terminal
from sparring.journal.journal import Entry, Journal
from sparring.journal.records import AnswerRecord
from sparring.journal.usage import usage
from sparring.pipeline.setup.workspace import Workspace
from sparring.simulators.society import SocietySimulator
from sparring.study.spec import Study
from sparring.terminal import number


def announce_agents(workspace: Workspace, rounds: int) -> None:
    simulator = workspace.has_simulator and workspace.simulator
    if not isinstance(simulator, SocietySimulator):
        return
    if workspace.agents and simulator.calls_per_round:
        terminal.say(
            f"The agents are played by {workspace.agents.entry.model}: "
            f"{rounds:,} rounds take about {rounds * simulator.calls_per_round:,} calls."
        )
    else:
        terminal.say(
            "No language model plays the agents: they follow rules or learn by themselves."
        )


def summarise_spending(workspace: Workspace, entries: Sequence[Entry]) -> None:
    study = workspace.study
    rounds = [paid for entry in entries for paid in entry.rounds]
    terminal.say(f"Spent {len(rounds)} of {study.budget}.")
    if errors := [paid.error for paid in rounds if paid.error]:
        terminal.warn(f"{len(errors)} of those failed. The last error:\n{errors[-1]}")


def answer_text(study: Study, answer: AnswerRecord) -> str:
    low, high = answer.interval
    if answer.confirmed_by:
        basis = f"from {answer.confirmed_by} fresh {'rounds' if study.chain else 'runs'}"
    else:
        basis = "repeats agree exactly" if low == high else "not confirmed by fresh runs"
    lines = [
        f"Best design: {terminal.assignments(answer.design)}",
        f"{study.objective.name}: {terminal.estimate(answer.estimate, answer.interval, basis)}",
    ]
    if answer.history_best is not None:
        lines.append(_against_history(study, answer, answer.history_best))
    return terminal.printable("\n".join(lines))


def _against_history(study: Study, answer: AnswerRecord, past: float) -> str:
    low, high = answer.interval
    shown = number(past, high - low)
    if low <= past <= high:
        return f"That is on a par with the best in the history, {shown}."
    if (past > high) == (study.objective.goal == "minimize"):
        return f"That beats the best in the history, {shown}."
    return f"The best in the history, {shown}, looks better, but it was the luckiest of its rows."


def summarise_usage(journal: Journal) -> None:
    for role, used in usage(journal).items():
        terminal.say(
            f"LLM, as {role}: {used.calls:,} calls, {used.tokens_in:,} tokens in and "
            f"{used.tokens_out:,} out; {used.repaired} replies repaired, {used.refused} refused."
        )
