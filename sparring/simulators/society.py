"""A society of agents as a simulator, played by the agents' model or, without one, by rules."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any

from sparring.agents.calls import ModelServer, ReplayServer, Server
from sparring.agents.engine import Play
from sparring.agents.failures import RoundFailed, TooFast
from sparring.agents.policies import Decision, player
from sparring.agents.prompt import Prompter
from sparring.agents.rounds import Played, play_abreast, play_rounds
from sparring.agents.society import Society
from sparring.llm.client import LLM
from sparring.simulators.outputs import checked, failed
from sparring.simulators.protocol import Opening, Round, State
from sparring.study.spec import Study


@dataclass(frozen=True)
class Environment:
    """A society's own code, whoever answers for the model."""

    society: Society
    study: Study

    def play(
        self, openings: Sequence[Opening], server: Server | None, prompter: Prompter | None = None
    ) -> list[Played]:
        """Separate rounds, side by side."""
        plays = [
            Play(self.society, each.design, [each.seed], [each.key], server, prompter, each.age)
            for each in openings
        ]
        return play_abreast(plays, [each.state for each in openings], self.accept)

    def accept(self, state: State, design: Mapping[str, Any]) -> State:
        result = checked(state, design, self.study)
        if result.state is None:
            raise RoundFailed(result.error)
        return result.state


class SocietySimulator:
    def __init__(self, society: Society, study: Study, llm: LLM | None) -> None:
        if study.gated:
            problem = "a Society's agents are played by sparring, and need no gateway. Remove this."
            raise study.error(("simulator", "llm"), problem)
        if study.timeout:
            problem = "a Society is played by sparring. Remove this, and set `timeout` in `[llm]`."
            raise study.error(("simulator", "timeout"), problem)
        ruleless = [a.name for a in society.agents if player(a, llm) == "rule" and a.rule is None]
        if ruleless:
            raise study.error(
                ("simulator", "step"),
                f"the agent {ruleless[0]!r} has no rule, and the study has no model to play it. "
                "Add `[llm]` with a model, or give every agent a rule.",
            )
        self.environment = Environment(society, study)
        self._llm = llm
        self._prompter = Prompter.of(society, study)
        self.calls_per_round = sum(player(agent, llm) == "model" for agent in society.agents)
        """Calls to the model, when each agent takes one turn and none has to be asked again."""

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
        listen: Callable[[Sequence[Decision]], object] | None = None,
        *,
        age: int = 0,
    ) -> Generator[Round, None, None]:
        """`listen` is given each round's decisions, in the society's order, before the round."""
        environment = self.environment
        with closing(ModelServer(self._llm)) if self._llm else nullcontext() as server:
            play = Play(environment.society, design, seeds, keys, server, self._prompter, age)
            for played in play_rounds(play, state, environment.accept):
                result = played.result
                if isinstance(result, TooFast):
                    raise environment.study.error(("simulator", "step"), str(result))
                if listen is not None:
                    listen(played.transcript)
                yield failed(str(result)) if isinstance(result, RoundFailed) else Round(result)

    def replay(self, opening: Opening) -> list[Decision]:
        """The decisions in a round that was paid for, by playing it again on its replies alone.

        A reply is found only by the view that it answered, so no decision gets another's view.
        """
        server = ReplayServer(self._llm) if self._llm else None
        [played] = self.environment.play([opening], server, self._prompter)
        return [*played.transcript]

    def recall(self, opening: Opening) -> list[Decision]:
        """Those of them that the model took."""
        return [decision for decision in self.replay(opening) if decision.player == "model"]
