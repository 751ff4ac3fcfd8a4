"""The `python` and `step` simulators: a function, called once a round."""

import inspect
import threading
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property

from sparring.errors import Interrupted
from sparring.llm.gateway.access import OWN_LANE
from sparring.simulators.awaiting import awaited
from sparring.simulators.outputs import checked, failed, own_traceback
from sparring.simulators.protocol import Opening, Round, RoundByRound
from sparring.simulators.signatures import seed_keyword
from sparring.study.spec import Study


@dataclass(frozen=True)
class FunctionSimulator(RoundByRound):
    """Calls `function(design, seed)`, or for a chain `function(state, design, seed)`."""

    function: Callable[..., object]
    study: Study
    stop: threading.Event = field(default_factory=threading.Event)
    """Setting it cancels the async calls in progress, which raise Interrupted."""

    @property
    def is_async(self) -> bool:
        calls = self.function, type(self.function).__call__
        return any(map(inspect.iscoroutinefunction, calls))

    @cached_property
    def _keyword(self) -> str | None:
        return seed_keyword(self.function, "step" if self.study.chain else "python")

    def play(self, opening: Opening) -> Round:
        """One round. The function gets copies, which it is free to change."""
        if opening.ticket:
            opening.ticket.claim(OWN_LANE)
        seed = opening.seed
        before = (deepcopy(opening.state),) if self.study.chain else ()
        last, named = ((), {self._keyword: seed}) if self._keyword else ((seed,), {})
        try:
            output = self.function(*before, dict(opening.design), *last, **named)
            return checked(awaited(output, self.stop), opening.design, self.study)
        except Interrupted:
            raise
        except (Exception, SystemExit) as error:
            return failed(own_traceback(error))
