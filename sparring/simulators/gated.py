"""A simulator that calls a model itself, with each of its rounds in a session of the gateway."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sparring.llm.client import LLM
from sparring.simulators.protocol import Round, RoundByRound, State

if TYPE_CHECKING:
    from sparring.llm.gateway.server import Gateway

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
    ) -> Iterator[Round]:
        for seed, key in zip(seeds, keys, strict=True):
            with self.gateway.round(self.llm, key, self._end_soon) as ticket:
                outcome = self.simulator.play(state, design, seed, ticket)
            state = state if outcome.state is None else outcome.state
            yield outcome

    def _end_soon(self) -> None:
        if stop := getattr(self.simulator, "stop", None):
            timer = threading.Timer(GRACE_SECONDS, stop.set)
            timer.daemon = True
            timer.start()
