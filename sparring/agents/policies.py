"""Who decides for an agent: its rule, or a language model. Neither ever invents an action."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Protocol

from pydantic import BaseModel, ValidationError

from sparring.agents.failures import RoundFailed, crash, guarded
from sparring.agents.prompt import write_prompt
from sparring.agents.society import Agent, View
from sparring.llm.client import LLM, InvalidReply
from sparring.llm.parsing import ValidatorCrashed, explain


@dataclass(frozen=True)
class Turn:
    """One agent's decision in one round. Nothing in it depends on when it is taken."""

    agent: Agent
    view: View
    seed: int
    key: str


class Policy(Protocol):
    async def decide(self, turns: Sequence[Turn]) -> list[BaseModel]:
        """The actions for turns that do not depend on each other, or the first's RoundFailed."""


class Rules:
    """Every agent follows its own rule. It never waits, so it needs no event loop."""

    async def decide(self, turns: Sequence[Turn]) -> list[BaseModel]:
        return [guarded(f"The rule of {turn.agent.name!r}", _follow_rule, turn) for turn in turns]


@dataclass(frozen=True)
class Model:
    """A language model plays every agent. The calls go out together, on the loop's threads."""

    llm: LLM
    meanings: Mapping[str, str | None]

    async def decide(self, turns: Sequence[Turn]) -> list[BaseModel]:
        prompts = [
            guarded(
                f"Writing the prompt of {turn.agent.name!r}",
                write_prompt,
                turn.agent.role,
                turn.view,
                self.meanings,
            )
            for turn in turns
        ]
        calls = [asyncio.to_thread(self._ask, *call) for call in zip(turns, prompts, strict=True)]
        actions = []
        for outcome in await asyncio.gather(*calls):
            if isinstance(outcome, RoundFailed):
                raise outcome
            actions.append(outcome)
        return actions

    def _ask(self, turn: Turn, prompt: str) -> BaseModel | RoundFailed:
        """A failure is returned, so that the one reported does not depend on which came first."""
        try:
            return self.llm.ask(prompt, turn.agent.action, key=turn.key, seed=turn.seed)
        except InvalidReply as error:
            return RoundFailed(f"{turn.agent.name!r} gave no valid action: {error}")
        except ValidatorCrashed as error:
            return crash(f"Validating the action of {turn.agent.name!r}", error.__cause__ or error)


def _follow_rule(turn: Turn) -> BaseModel:
    agent = turn.agent
    assert agent.rule is not None
    action = agent.rule(turn.view, Random(turn.seed))
    try:
        return agent.action.model_validate(action)
    except ValidationError as error:
        raise RoundFailed(f"{agent.name!r} gave no valid action: {explain(error)}") from None
