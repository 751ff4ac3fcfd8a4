"""A simulator that calls a model itself, with each of its rounds in a session of the gateway."""

import threading
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from sparring.llm.client import LLM
from sparring.llm.gateway.sessions import Replay, Unanswered
from sparring.simulators.breaking import Breaker
from sparring.simulators.functions import FunctionSimulator
from sparring.simulators.outputs import failed
from sparring.simulators.protocol import Opening, Round, RoundByRound

if TYPE_CHECKING:
    from sparring.llm.gateway.server import Gateway

REPLAYS = 3
"""Of a round that missed a reply. Each is served the replies so far, and buys none again."""
GRACE_SECONDS = 3.0
"""From the run's having to stop until the simulator is ended. It may retry for ever."""


@dataclass(frozen=True)
class GatedSimulator(RoundByRound):
    simulator: RoundByRound
    gateway: "Gateway"
    llm: LLM
    _ours: set[threading.Thread] = field(default_factory=lambda: {*threading.enumerate()})

    def play(self, opening: Opening, replays: int = REPLAYS) -> Round:
        breaker = Breaker(self._ours)
        ending = threading.Timer(GRACE_SECONDS, self._end, [breaker])
        ending.daemon = True
        try:
            with self.gateway.round(self.llm, opening.key, ending.start) as ticket:
                return breaker.call(partial(self.simulator.play, replace(opening, ticket=ticket)))
        except Unanswered as error:
            return failed(str(error))
        except Replay:
            if not replays:
                raise
        finally:
            ending.cancel()
        return self.play(opening, replays - 1)

    def _end(self, breaker: Breaker) -> None:
        if stop := getattr(self.simulator, "stop", None):
            stop.set()
        if not stop or isinstance(self.simulator, FunctionSimulator):
            breaker.break_off()
