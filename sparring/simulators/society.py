"""A society of agents as a simulator, played by the agents' model or, without one, by rules."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sparring.agents.engine import play_round
from sparring.agents.failures import RoundFailed
from sparring.agents.loops import run_inline, run_on_loop
from sparring.agents.policies import Model, Policy, Rules
from sparring.agents.society import Society
from sparring.llm.client import LLM
from sparring.simulators.outputs import checked, failed
from sparring.simulators.protocol import Round, State
from sparring.study.spec import Study


class SocietySimulator:
    def __init__(self, society: Society, study: Study, llm: LLM | None) -> None:
        ruleless = [agent.name for agent in society.agents if agent.rule is None]
        if llm is None and ruleless:
            raise study.error(
                ("simulator", "step"),
                f"the agent {ruleless[0]!r} has no rule, and the study has no model to play it. "
                "Add [llm] with a model, or give every agent a rule.",
            )
        self._society = society
        self._study = study
        self._llm = llm
        meanings = {name: entry.description for name, entry in study.inputs.items()}
        self._policy: Policy = Rules() if llm is None else Model(llm, meanings)
        self.calls_per_round = 0 if llm is None else len(society.agents)
        """Calls to the model, when none has to be asked again."""

    def advance(
        self,
        state: State | None,
        design: Mapping[str, Any],
        seeds: Sequence[int],
        keys: Sequence[str],
    ) -> Iterator[Round]:
        for seed, key in zip(seeds, keys, strict=True):
            result = self._round(state, design, seed, key)
            if result.state is not None:
                state = result.state
            yield result

    def _round(self, state: State | None, design: Mapping[str, Any], seed: int, key: str) -> Round:
        playing = play_round(self._society, state, design, self._policy, seed, key)
        try:
            if self._llm is None:
                after = run_inline(playing)
            else:
                after = run_on_loop(playing, self._llm.entry.concurrency)
        except RoundFailed as failure:
            return failed(str(failure))
        return checked(after, self._study)
