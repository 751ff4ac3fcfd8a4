"""Who decides for an agent: its rule, a learner or a language model. None invents an action."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from sparring.agents.failures import RoundFailed, crash, guarded
from sparring.agents.prompt import write_prompt
from sparring.agents.society import Agent, Values, View
from sparring.agents.views import copied
from sparring.llm.client import LLM, InvalidReply
from sparring.llm.parsing import ValidatorCrashed, explain

Player = Literal["rule", "learner", "model"]


@dataclass(frozen=True)
class Turn:
    """One agent's decision in one round. Nothing in it depends on when it is taken."""

    agent: Agent
    view: View
    memory: Any
    seed: int
    key: str


@dataclass(frozen=True)
class Decision:
    """What an agent saw and what it answered: one line of a transcript."""

    agent: str
    player: Player
    view: View
    action: Values
    memory: Any = None
    """What a learner keeps for its next turn."""
    prompt: str | None = None


def player(agent: Agent, llm: LLM | None) -> Player:
    if agent.policy is None:
        return "rule" if llm is None else "model"
    return "rule" if agent.policy == "rule" else "learner"


@dataclass(frozen=True)
class Cast:
    """Takes every agent's turns. Without a model it never waits, so it needs no event loop."""

    llm: LLM | None
    meanings: Mapping[str, str | None]

    async def decide(self, turns: Sequence[Turn]) -> list[Decision]:
        """The decisions of turns that do not depend on each other, or the first's RoundFailed."""
        if self.llm is None:
            return [_decide_alone(turn) for turn in turns]
        decisions = []
        for outcome in await asyncio.gather(*map(self._outcome, turns)):
            if isinstance(outcome, RoundFailed):
                raise outcome
            decisions.append(outcome)
        return decisions

    async def _outcome(self, turn: Turn) -> Decision | RoundFailed:
        """A failure is returned, so that the one reported does not depend on which came first."""
        agent = turn.agent
        try:
            if player(agent, self.llm) != "model":
                return _decide_alone(turn)
            what = f"Writing the prompt of {agent.name!r}"
            prompt = guarded(what, write_prompt, agent.role, turn.view, self.meanings)
            action = await asyncio.to_thread(self._ask, turn, prompt)
            return Decision(agent.name, "model", turn.view, _fields(agent, action), prompt=prompt)
        except RoundFailed as failure:
            return failure

    def _ask(self, turn: Turn, prompt: str) -> BaseModel:
        assert self.llm is not None
        name = turn.agent.name
        try:
            return self.llm.ask(prompt, turn.agent.action, key=turn.key, seed=turn.seed)
        except InvalidReply as error:
            raise RoundFailed(f"{name!r} gave no valid action: {error}") from None
        except ValidatorCrashed as error:
            raise crash(f"Validating the action of {name!r}", error.__cause__ or error) from None


def _decide_alone(turn: Turn) -> Decision:
    if turn.agent.policy in (None, "rule"):
        return guarded(f"The rule of {turn.agent.name!r}", _follow_rule, turn)
    return guarded(f"The policy of {turn.agent.name!r}", _learn, turn)


def _follow_rule(turn: Turn) -> Decision:
    agent = turn.agent
    assert agent.rule is not None
    action = agent.rule(turn.view, Random(turn.seed))
    return Decision(agent.name, "rule", turn.view, _fields(agent, _valid(agent, action)))


def _learn(turn: Turn) -> Decision:
    agent = turn.agent
    assert agent.policy is not None
    assert agent.policy != "rule"
    action, memory = agent.policy.act(agent.action, turn.view, turn.memory, Random(turn.seed))
    fields = _fields(agent, _valid(agent, action))
    return Decision(agent.name, "learner", turn.view, fields, copied(memory))


def _valid(agent: Agent, action: object) -> BaseModel:
    try:
        return agent.action.model_validate(action)
    except ValidationError as error:
        raise RoundFailed(f"{agent.name!r} gave no valid action: {explain(error)}") from None


def _fields(agent: Agent, action: BaseModel) -> Values:
    dump = partial(action.model_dump, mode="json", warnings=False)
    return guarded(f"Recording the action of {agent.name!r}", dump)
