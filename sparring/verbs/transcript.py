"""A society's trajectories in words: its states, and what each agent saw and answered."""

import textwrap
from collections.abc import Iterator, Sequence

from sparring import terminal
from sparring.agents.policies import Decision
from sparring.journal.journal import Entry
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.spending.evaluator import seeds_and_keys
from sparring.simulators.society import SocietySimulator
from sparring.simulators.states import numbers

SHOWN_NUMBERS = 8


def society_lines(workspace: Workspace, entries: Sequence[Entry]) -> Iterator[str]:
    """A society's first trajectory round by round. The transcript of all goes to a file."""
    simulator = workspace.simulator
    if not isinstance(simulator, SocietySimulator):
        return
    objective = workspace.study.objective.name
    for number, paid in enumerate(entries[0].rounds, start=1):
        values = numbers({objective: paid.state[objective]} | paid.state) if paid.state else {}
        shown = terminal.assignments(dict([*values.items()][:SHOWN_NUMBERS])) or "failed"
        yield f"Round {number}: {shown}{', …' * (len(values) > SHOWN_NUMBERS)}"
    path = workspace.folder / "transcript.txt"
    lines = (line for entry in entries for line in _transcript(workspace, simulator, entry))
    path.write_text(terminal.printable("\n".join(lines)), "utf-8", "backslashreplace")
    yield f"Every state, and what each agent saw and answered: {path}"


def _transcript(workspace: Workspace, simulator: SocietySimulator, entry: Entry) -> Iterator[str]:
    """Play the trajectory again, which is free: rules are seeded, and replies are journalled."""
    heard: list[Sequence[Decision]] = []
    seeds, keys = seeds_and_keys(workspace.journal, entry, range(entry.cost))
    rounds = simulator.advance(None, entry.design, seeds, keys, listen=heard.append)
    for number, paid in enumerate(rounds, start=1):
        yield f"Replication {entry.id + 1}, round {number}"
        for decision in heard.pop():
            yield f"  {decision.agent} ({decision.player})"
            view = decision.view
            parts = {"is": view.attributes, "remembers": view.remembered, "sees": view.seen}
            for verb, values in (parts | {"answers": decision.action}).items():
                if values:
                    yield textwrap.indent(f"{verb}: {terminal.assignments(dict(values))}", "    ")
        outcome = (
            f"state: {terminal.assignments(numbers(paid.state))}" if paid.state else paid.error
        )
        yield textwrap.indent(f"{outcome}\n", "  ")
