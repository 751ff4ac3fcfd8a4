"""The few lines that say what a run will cost, and what it found."""

from collections.abc import Sequence
from functools import partial

from sparring.pipeline import terminal
from sparring.pipeline.journal import Entry, Journal
from sparring.pipeline.records import AnswerRecord
from sparring.pipeline.terminal import number
from sparring.pipeline.usage import usage
from sparring.pipeline.workspace import Workspace
from sparring.simulators.society import SocietySimulator
from sparring.study.spec import Study


def announce_agents(workspace: Workspace, rounds: int) -> None:
    simulator = workspace.has_simulator and workspace.simulator
    if not isinstance(simulator, SocietySimulator):
        return
    if workspace.agents:
        terminal.say(
            f"The agents are played by {workspace.agents.entry.model}: "
            f"{rounds:,} rounds take about {rounds * simulator.calls_per_round:,} calls."
        )
    else:
        terminal.say("The study has no [llm], so the agents follow rules, not a language model.")


def summarise_spending(workspace: Workspace, entries: Sequence[Entry]) -> None:
    study = workspace.study
    rounds = [paid for entry in entries for paid in entry.rounds]
    terminal.say(f"Spent {len(rounds)} of {study.budget}.")
    if errors := [paid.error for paid in rounds if paid.error]:
        terminal.warn(f"{len(errors)} of those failed. The last error:\n{errors[-1]}")


def answer_text(study: Study, answer: AnswerRecord) -> str:
    low, high = answer.interval
    shown = partial(number, margin=high - low)
    if answer.confirmed_by:
        basis = f"from {answer.confirmed_by} fresh {'rounds' if study.chain else 'runs'}"
    else:
        basis = "repeats agree exactly" if low == high else "not confirmed by fresh runs"
    lines = [
        f"Best design: {terminal.assignments(answer.design)}",
        f"{study.objective.name}: {shown(answer.estimate)} "
        f"(95% interval {shown(low)} to {shown(high)}; {basis})",
    ]
    if answer.history_best is not None:
        lines.append(f"The best in the history was {shown(answer.history_best)}, luck included.")
    return terminal.printable("\n".join(lines))


def summarise_usage(journal: Journal) -> None:
    for role, used in usage(journal).items():
        terminal.say(
            f"LLM, as {role}: {used.calls:,} calls, {used.tokens_in:,} tokens in and "
            f"{used.tokens_out:,} out; {used.repaired} replies repaired, {used.refused} refused."
        )
