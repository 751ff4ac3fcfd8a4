"""Streaks of failed calls: when one may be an outage, and how it is taken back.

An algorithm is told of a failure at once, long before anyone can know whether the design or an
outage caused it. So the journal notes where a streak began, and can be rewound to that point.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import takewhile

from pydantic import BaseModel

from sparring.journal.entries import Entry
from sparring.journal.journal import Checkpoint, Journal
from sparring.journal.settings import Setting
from sparring.simulators.protocol import Round

PATIENCE = 5
"""How many calls may fail in a row before the simulator is probed."""
UNUSUAL = 0.05
"""A shorter streak that ends a plan is probed if its chance is below this."""
FALSE_ALARM = 1e-6
"""An outage is declared once the chance of so many failures at random is below this."""
FEWEST_PROBES, MOST_PROBES = 2, 12


class Onset(BaseModel):
    """The calls in flight when a streak began, and the run as it then stood."""

    costs: dict[int, int]
    """Of those calls' entries, by ID."""
    successes: int
    """The successful rounds of the entries around them. One more ends the streak."""
    checkpoint: Checkpoint
    probe_failed: bool = False


ONSET = Setting[Onset | None]("streak", Onset | None, None)
LONGEST = Setting[int]("longest streak", int, 0)
"""Of the streaks that a probe showed to be no outage."""


class Streak:
    """The failures since the last success, as the journal keeps them from command to command."""

    def __init__(self, journal: Journal, entries: Sequence[Entry]) -> None:
        self._journal, self._entries = journal, entries
        self._onset, self._cleared = journal.get(ONSET), journal.get(LONGEST)

    @property
    def limit(self) -> int:
        """The length that is probed. It doubles, so a region that fails costs few probes."""
        return max(PATIENCE, 2 * self._cleared)

    @property
    def length(self) -> int:
        """Counted in the order asked, so that it does not depend on which call finished first."""
        entries = self._since_onset()
        paused = (trailing_failures(entry.rounds) for entry in entries if not entry.finished)
        return max([trailing_failures(_rounds(entries)), *paused])

    @property
    def unusual(self) -> bool:
        """Whether it is too long for chance, at the rate at which calls failed before it."""
        if not (length := self.length):
            return False
        failures, calls = self._record()
        return (failures / max(calls, 1)) ** length < UNUSUAL

    @property
    def probes_needed(self) -> int:
        """How many must fail to rule out chance, at the rate of Laplace's rule of succession."""
        failures, calls = self._record()
        needed = math.ceil(math.log(FALSE_ALARM, (failures + 1) / (calls + 2))) - self.length
        return min(max(needed, FEWEST_PROBES), MOST_PROBES)

    @property
    def probe_failed(self) -> bool:
        return bool(self._since_onset() and self._onset and self._onset.probe_failed)

    def begin(self, costs: dict[int, int]) -> None:
        """Note a failure among these entries. It begins a streak unless one is under way."""
        with self._journal.transaction():  # It also keeps other threads out.
            if not self._since_onset():
                checkpoint, successes = self._journal.checkpoint(), self._successes(costs)
                self._save(Onset(costs=costs, successes=successes, checkpoint=checkpoint))

    def note_failed_probe(self) -> None:
        assert self._onset
        self._save(self._onset.model_copy(update={"probe_failed": True}))

    def clear(self) -> None:
        """The simulator works, so the failures belong to their designs."""
        self._cleared = max(self._cleared, self.length)
        self._journal.put(LONGEST, self._cleared)
        self.close()

    def close(self) -> None:
        """Let the failures stand."""
        if self._onset:
            self._save(None)

    def refund(self) -> int:
        """Rewind the journal to before the failures, and count them. The entries are then stale."""
        assert self._onset
        entries, costs = self._since_onset(), self._onset.costs
        with self._journal.transaction():
            for entry in entries:
                if failures := trailing_failures(entry.rounds):
                    kept = len(entry.rounds) - failures
                    self._journal.reopen(entry.id, kept, costs.get(entry.id, entry.cost))
            self._journal.rewind(self._onset.checkpoint)
            self.close()
        return sum(trailing_failures(entry.rounds) for entry in entries)

    def _since_onset(self) -> list[Entry]:
        """The entries that it may reach into. There are none once a call has succeeded."""
        onset = self._onset
        if onset and onset.successes == self._successes(onset.costs):
            return [entry for entry in self._entries[min(onset.costs) :] if not entry.is_probe]
        self._onset = None
        return []

    def _successes(self, apart_from: dict[int, int]) -> int:
        others = (entry for entry in self._entries[min(apart_from) :] if entry.id not in apart_from)
        return sum(paid.state is not None for paid in _rounds(others))

    def _record(self) -> tuple[int, int]:
        """The failures and the calls before the streak."""
        rounds = _rounds(self._entries)
        own = sum(trailing_failures(entry.rounds) for entry in self._since_onset())
        return sum(paid.state is None for paid in rounds) - own, len(rounds) - own

    def _save(self, onset: Onset | None) -> None:
        self._journal.put(ONSET, onset)
        self._onset = onset


def trailing_failures(rounds: Sequence[Round]) -> int:
    return sum(1 for _ in takewhile(lambda paid: paid.state is None, reversed(rounds)))


def _rounds(entries: Iterable[Entry]) -> list[Round]:
    return [paid for entry in entries for paid in entry.rounds]
