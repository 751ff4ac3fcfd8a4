"""A society of agents as a simulator, played by the agents' model or, without one, by rules."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sparring.agents.engine import play_round
from sparring.agents.failures import RoundFailed
from sparring.agents.loops import run_inline, run_on_loop
from sparring.agents.policies import Cast, Decision, player
from sparring.agents.society import Society
from sparring.llm.client import LLM
from sparring.simulators.outputs import checked, failed
from sparring.simulators.protocol import Round, State
from sparring.study.spec import Study


class SocietySimulator:
    def __init__(self, society: Society, study: Study, llm: LLM | None) -> None:
        ruleless = [a.name for a in society.agents if player(a, llm) == "rule" and a.rule is None]
        if ruleless:
            raise study.error(
                ("simulator", "step"),
                f"the agent {ruleless[0]!r} has no rule, and the study has no model to play it. "
                "Add [llm] with a model, or give every agent a rule.",
            )
        self._society = society
        self._study = study
        meanings = {name: entry.description for name, entry in study.inputs.items()}
        self.calls_per_round = sum(player(agent, llm) == "model" for agent in society.agents)
        """Calls to the model, when none has to be asked again."""
        self._cast = Cast(llm if self.calls_per_round else None, meanings)

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
        listen: Callable[[Sequence[Decision]], object] | None = None,
    ) -> Iterator[Round]:
        """`listen` is given each round's decisions, in the society's order, before the round."""
        for seed, key in zip(seeds, keys, strict=True):
            transcript: list[Decision] = []
            result = self._round(state, design, seed, key, transcript)
            if listen is not None:
                listen(transcript)
            if result.state is not None:
                state = result.state
            yield result

    def _round(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seed: int,
        key: str,
        transcript: list[Decision],
    ) -> Round:
        playing = play_round(self._society, state, design, self._cast, seed, key, transcript)
        try:
            if self._cast.llm is None:
                after = run_inline(playing)
            else:
                after = run_on_loop(playing, self._cast.llm.entry.concurrency)
        except RoundFailed as failure:
            return failed(str(failure))
        return checked(after, self._study)
