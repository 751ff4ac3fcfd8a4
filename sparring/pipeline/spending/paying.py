"""The one place where budget is spent: it runs journalled queries on the real simulator."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from multiprocessing.pool import ThreadPool

from sparring.errors import InputError
from sparring.pipeline import terminal
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.storage.journal import Entry, Journal
from sparring.pipeline.storage.readings import latest_state
from sparring.seeds import derive
from sparring.simulators.protocol import Round, Simulator
from sparring.study.spec import Study

PATIENCE = 5
"""How many calls may fail before any has succeeded."""


@dataclass
class Payer:
    workspace: Workspace
    simulator: Simulator
    entries: Sequence[Entry]
    """All the run's entries, among which a query finds the state that it starts from."""
    on_round: Callable[[], None]

    def pay(self, batch: Sequence[Entry]) -> None:
        """Run the rounds that the entries lack, and commit each as it finishes."""
        journal, workers = self.workspace.journal, self.workspace.options.workers
        unfinished = [entry for entry in batch if not entry.finished]
        while unfinished and not journal.has_success():
            self._run_all(unfinished[:workers], wary=True)
            require_success(journal, self.entries, after=PATIENCE)
            unfinished = unfinished[workers:]
        self._run_all(unfinished, wary=False)

    def _run_all(self, entries: Sequence[Entry], wary: bool) -> None:
        if (threads := min(self.workspace.options.workers, len(entries))) > 1:
            # These threads are daemons, so Ctrl-C does not wait for the calls in flight.
            with ThreadPool(threads) as pool:
                pool.map(partial(self._run, wary=wary), entries, chunksize=1)
        else:
            for entry in entries:
                self._run(entry, wary)

    def _run(self, entry: Entry, wary: bool) -> None:
        """While `wary`, a trajectory that fails at once is given up.

        So a typo costs five rounds, and yet five designs have had their chance.
        """
        journal = self.workspace.journal
        seeds, keys = seeds_and_keys(journal, entry, range(len(entry.rounds), entry.cost))
        state = latest_state(entry, self.entries)
        for paid in self.simulator.advance(state, entry.design, seeds, keys):
            hopeless = wary and paid.state is None and not entry.rounds
            journal.add_round(entry, _without_keys(paid, self.workspace.study), last=hopeless)
            self.on_round()
            if hopeless:
                return


def _without_keys(paid: Round, study: Study) -> Round:
    """A failing simulator may print its environment, and with it the study's API keys."""
    if not (error := paid.error):
        return paid
    for entry in filter(None, (study.llm_for("agents"), study.llm_for("planner"))):
        if key := os.environ.get(entry.api_key_env or "OPENAI_API_KEY", "").strip():
            error = error.replace(key, "[key]")
    return Round(error=error)


def seeds_and_keys(journal: Journal, entry: Entry, rounds: range) -> tuple[list[int], list[str]]:
    """For each round, its seed and the name under which its LLM replies are journalled."""
    query = f"round/{journal.run_id()}/{entry.id}"
    return [derive(entry.seed, "round", at) for at in rounds], [f"{query}/{at}" for at in rounds]


def forget_failures(journal: Journal) -> None:
    """Start afresh if every call so far has failed: the user may have fixed the cause."""
    if not journal.has_success() and any(entry.rounds for entry in journal.entries()):
        terminal.say("No call has succeeded in this folder, so the run starts afresh.")
        journal.forget_queries()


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
