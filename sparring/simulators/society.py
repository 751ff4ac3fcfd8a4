"""A society of agents as a simulator, played by the agents' model or, without one, by rules."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, nullcontext
from typing import Any

from sparring.agents.calls import ModelServer
from sparring.agents.engine import Play
from sparring.agents.failures import RoundFailed, TooFast
from sparring.agents.policies import Decision, player
from sparring.agents.rounds import play_rounds
from sparring.agents.society import Society
from sparring.llm.client import LLM
from sparring.simulators.outputs import checked, failed
from sparring.simulators.protocol import Round, State
from sparring.study.spec import Study


class SocietySimulator:
    def __init__(self, society: Society, study: Study, llm: LLM | None) -> None:
        if study.gated:
            problem = "a Society's agents are played by sparring, and need no gateway. Remove this."
            raise study.error(("simulator", "llm"), problem)
        ruleless = [a.name for a in society.agents if player(a, llm) == "rule" and a.rule is None]
        if ruleless:
            raise study.error(
                ("simulator", "step"),
                f"the agent {ruleless[0]!r} has no rule, and the study has no model to play it. "
                "Add `[llm]` with a model, or give every agent a rule.",
            )
        self._society = society
        self._study = study
        self._llm = llm
        self._meanings = {name: entry.description for name, entry in study.inputs.items()}
        self.calls_per_round = sum(player(agent, llm) == "model" for agent in society.agents)
        """Calls to the model, when each agent takes one turn and none has to be asked again."""

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
        listen: Callable[[Sequence[Decision]], object] | None = None,
    ) -> Generator[Round, None, None]:
        """`listen` is given each round's decisions, in the society's order, before the round."""
        with closing(ModelServer(self._llm)) if self._llm else nullcontext() as server:
            play = Play(self._society, design, seeds, keys, server, self._meanings)
            for played in play_rounds(play, state, self._accept):
                result = played.result
                if isinstance(result, TooFast):
                    raise self._study.error(("simulator", "step"), str(result))
                if listen is not None:
                    listen(played.transcript)
                yield failed(str(result)) if isinstance(result, RoundFailed) else Round(result)

    def _accept(self, state: State) -> State:
        result = checked(state, self._study)
        if result.state is None:
            raise RoundFailed(result.error)
        return result.state
