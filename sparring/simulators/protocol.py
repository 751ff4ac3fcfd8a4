"""The one interface to a real system. A plain simulator is a chain of one round with no state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sparring.llm.gateway.access import Ticket

State = dict[str, Any]


@dataclass(frozen=True)
class Round:
    """One paid call: the state that it led to, or why it failed."""

    state: State | None = None
    """JSON-serialisable. It holds a finite objective, and any internals, under their names."""
    error: str | None = None


@dataclass(frozen=True)
class Opening:
    """All that one round begins with."""

    state: State | None
    design: Mapping[str, Any]
    seed: int
    key: str
    age: int
    """How many rounds its trajectory has had."""
    ticket: Ticket | None = None
    """The process that plays the round claims this from the gateway."""


class Simulator(Protocol):
    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
        *,
        age: int = 0,
    ) -> Iterator[Round]:
        """Run one round for each seed, and yield each, in order, as soon as it has finished.

        After a failed round the chain goes on from the state before it. A round's key names it in
        the journal, for the LLM replies that it pays for. The trajectory has had `age` rounds
        before these. Several threads may call this at once.
        """


class RoundByRound(ABC):
    """A simulator whose rounds can only be played one after another."""

    @abstractmethod
    def play(self, opening: Opening) -> Round:
        """One round."""

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
        *,
        age: int = 0,
    ) -> Iterator[Round]:
        for at, (seed, key) in enumerate(zip(seeds, keys, strict=True), start=age):
            outcome = self.play(Opening(state, dict(design), seed, key, at))
            if outcome.state is not None:
                state = outcome.state
            yield outcome
