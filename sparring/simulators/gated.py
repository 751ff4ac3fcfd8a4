"""A simulator that calls a model itself, with each of its rounds in a session of the gateway."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sparring.llm.client import LLM
from sparring.llm.gateway.sessions import Abandoned
from sparring.simulators.protocol import Round, RoundByRound, State

if TYPE_CHECKING:
    from sparring.llm.gateway.server import Gateway

REPLAYS = 3
"""Of a round whose client timed out. Each is served the replies so far, and buys none again."""
GRACE_SECONDS = 5.0
"""After a refusal, before the simulator is ended. It may be one that retries for ever."""


@dataclass(frozen=True)
class GatedSimulator:
    simulator: RoundByRound
    gateway: "Gateway"
    llm: LLM

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
        *,
        age: int = 0,
    ) -> Iterator[Round]:
        for seed, key in zip(seeds, keys, strict=True):
            outcome = self._play(state, design, seed, key, REPLAYS)
            state = state if outcome.state is None else outcome.state
            yield outcome

    def _play(
        self, state: State | None, design: Mapping[str, Any], seed: int, key: str, replays: int
    ) -> Round:
        try:
            with self.gateway.round(self.llm, key, self._end_soon) as ticket:
                return self.simulator.play(state, design, seed, ticket)
        except Abandoned:
            if not replays:
                raise
        return self._play(state, design, seed, key, replays - 1)

    def _end_soon(self) -> None:
        if stop := getattr(self.simulator, "stop", None):
            timer = threading.Timer(GRACE_SECONDS, stop.set)
            timer.daemon = True
            timer.start()
