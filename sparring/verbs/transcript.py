"""A society's trajectories in words: its states, and what each agent saw and answered."""

import textwrap
from collections.abc import Iterator, Sequence

from sparring.formatting import assignments, printable
from sparring.journal.entries import Entry
from sparring.journal.journal import Journal
from sparring.pipeline.spending.evaluator import seeds_and_keys
from sparring.simulators.protocol import Opening
from sparring.simulators.society import SocietySimulator
from sparring.simulators.states import numbers
from sparring.study.spec import Study

SHOWN_NUMBERS = 8


def society_lines(
    society: SocietySimulator, study: Study, journal: Journal, entries: Sequence[Entry]
) -> Iterator[str]:
    """A society's first trajectory round by round. The transcript of all goes to a file."""
    objective = study.objective.name
    for number, paid in enumerate(entries[0].rounds, start=1):
        values = numbers({objective: paid.state[objective]} | paid.state) if paid.state else {}
        shown = assignments(dict([*values.items()][:SHOWN_NUMBERS])) or "failed"
        yield f"Round {number}: {shown}{', …' * (len(values) > SHOWN_NUMBERS)}"
    path = journal.folder / "transcript.txt"
    lines = (line for entry in entries for line in _transcript(society, journal, entry))
    path.write_text(printable("\n".join(lines)), "utf-8", "backslashreplace")
    yield f"Every state, and what each agent saw and answered: {path}"


def _transcript(society: SocietySimulator, journal: Journal, entry: Entry) -> Iterator[str]:
    """Each round is played again from its journalled state, on journalled replies alone."""
    seeds, keys = seeds_and_keys(journal, entry, range(entry.cost))
    state = None
    for at, paid in enumerate(entry.rounds):
        yield f"Replication {entry.id + 1}, round {at + 1}"
        decisions = society.replay(Opening(state, entry.design, seeds[at], keys[at], at))
        state = paid.state or state
        for decision in decisions:
            yield f"  {decision.agent} ({decision.player})"
            view = decision.view
            parts = {"is": view.attributes, "remembers": view.remembered, "sees": view.seen}
            for verb, values in (parts | {"answers": decision.action}).items():
                if values:
                    yield textwrap.indent(f"{verb}: {assignments(dict(values))}", "    ")
        outcome = f"state: {assignments(numbers(paid.state))}" if paid.state else paid.error
        yield textwrap.indent(f"{outcome}\n", "  ")
