"""The `python` and `step` simulators: a function, called once a round."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from sparring.errors import Interrupted
from sparring.simulators.outputs import checked, failed, own_traceback
from sparring.simulators.protocol import Round, State
from sparring.study.spec import Study


@dataclass(frozen=True)
class FunctionSimulator:
    """Calls `function(design, seed)`, or for a chain `function(state, design, seed)`."""

    function: Callable[..., object]
    study: Study

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
    ) -> Iterator[Round]:
        return in_turn(self.play, state, design, seeds)

    def play(self, state: State | None, design: Mapping[str, Any], seed: int) -> Round:
        """One round. The function gets copies, which it is free to change."""
        before = (deepcopy(state),) if self.study.chain else ()
        try:
            return checked(self.function(*before, dict(design), seed), self.study)
        except Interrupted:
            raise
        except (Exception, SystemExit) as error:
            return failed(own_traceback(error))


def in_turn(
    play: Callable[[State | None, Mapping[str, Any], int], Round],
    state: State | None,
    design: Mapping[str, Any],
    seeds: Sequence[int],
) -> Iterator[Round]:
    """Play one round for each seed. A failed round leaves the state as it was."""
    for seed in seeds:
        outcome = play(state, design, seed)
        if outcome.state is not None:
            state = outcome.state
        yield outcome
