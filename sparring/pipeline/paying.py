"""The one place where budget is spent: it runs journalled queries on the real simulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool

from sparring.errors import InputError
from sparring.pipeline.journal import Entry, Journal
from sparring.pipeline.readings import latest_state
from sparring.seeds import derive
from sparring.simulators.protocol import Simulator

PATIENCE = 5
"""How many calls may fail before any has succeeded."""


@dataclass
class Payer:
    simulator: Simulator
    journal: Journal
    entries: Sequence[Entry]
    """All the run's entries, among which a query finds the state that it starts from."""
    workers: int
    on_round: Callable[[], None]

    def pay(self, batch: Sequence[Entry]) -> None:
        """Run the rounds that the entries lack, and commit each as it finishes."""
        unfinished = [entry for entry in batch if not entry.finished]
        if self.workers == 1:
            for entry in unfinished:
                self._run(entry)
        else:
            # These threads are daemons, so Ctrl-C does not wait for the calls in flight.
            with ThreadPool(self.workers) as pool:
                pool.map(self._run, unfinished, chunksize=1)

    def _run(self, entry: Entry) -> None:
        numbers = range(len(entry.rounds), entry.cost)
        seeds = [derive(entry.seed, "round", number) for number in numbers]
        keys = [round_key(self.journal, entry, number) for number in numbers]
        state = latest_state(entry, self.entries)
        for paid in self.simulator.advance(state, entry.design, seeds, keys):
            self.journal.add_round(entry, paid)
            self.on_round()
            if paid.error:
                require_success(self.journal, self.entries, after=PATIENCE)


def round_key(journal: Journal, entry: Entry, number: int) -> str:
    """The name under which a round's LLM replies are journalled."""
    return f"round/{journal.run_id()}/{entry.id}/{number}"


def require_success(journal: Journal, entries: Sequence[Entry], after: int) -> None:
    """Stop the run if `after` calls or more have been made, and every one has failed."""
    if journal.has_success():
        return
    errors = [paid.error for entry in entries for paid in entry.rounds]
    if len(errors) >= after:
        raise InputError(
            f"The simulator failed on each of its first {len(errors)} calls. The last error:\n"
            f"{errors[-1]}\nFix it and run the same command, which then starts afresh."
        )
