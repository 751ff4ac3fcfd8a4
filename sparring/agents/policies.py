"""Who decides for an agent: its rule, a learner or a language model. None invents an action."""

from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from sparring.agents.calls import Call, Task
from sparring.agents.failures import RoundFailed, guarded
from sparring.agents.prompt import Prompter
from sparring.agents.society import Agent, Values, View
from sparring.agents.views import copied
from sparring.llm.parsing import explain

Player = Literal["rule", "learner", "model"]


@dataclass(frozen=True)
class Turn:
    """One decision of an agent. Nothing in it depends on when it is taken."""

    agent: Agent
    view: View
    memory: Any
    seed: int
    key: str
    round: int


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


def player(agent: Agent, model: object | None) -> Player:
    """Who plays the agent, in a study that has this model or none."""
    if agent.policy is None:
        return "rule" if model is None else "model"
    return "rule" if agent.policy == "rule" else "learner"


def decide(turn: Turn, played_by: Player, prompter: Prompter | None) -> Task[Decision]:
    """With no prompter, the call is for a server that reads views."""
    agent, view = turn.agent, turn.view
    if played_by == "rule":
        return guarded(f"The rule of {agent.name!r}", _follow_rule, turn)
    if played_by == "learner":
        return guarded(f"The policy of {agent.name!r}", _learn, turn)
    prompt, key = "", turn.key
    if prompter:
        what = f"Writing the prompt of {agent.name!r}"
        prompt = guarded(what, prompter.prompt, agent.role, view)
        # A turn that was taken ahead of a failed round is taken again, perhaps with another view.
        key += f"/{prompter.digest(agent.role, view)}"
    action = yield Call(agent, view, prompt, turn.seed, key, turn.round)
    return Decision(agent.name, "model", view, _fields(agent, action), prompt=prompt)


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
