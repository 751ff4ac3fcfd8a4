"""One round of a society: the operator Ψ of Wang and Zhang, section 3.1.

Each agent and each update has a seed of its own, derived from the round's. So no result depends
on who answers first, and two designs that share a round's seed share its random numbers.
"""

from collections.abc import Mapping
from random import Random
from typing import Any

from sparring.agents.failures import RoundFailed, guarded
from sparring.agents.policies import Cast, Decision, Turn
from sparring.agents.society import PRIVATE, Agent, Society, Update, Values, View
from sparring.agents.views import copied, select
from sparring.seeds import derive


async def play_round(
    society: Society,
    before: Values | None,
    design: Mapping[str, Any],
    cast: Cast,
    seed: int,
    key: str,
    transcript: list[Decision],
) -> Values:
    """The state after one round, or RoundFailed. `before` is left as it was."""
    state = _first_state(society, design, seed) if before is None else copied(before)
    private = state.pop(PRIVATE, {})
    memories = {
        agent.name: select(agent.remembers, state, f"What {agent.name!r} remembers")
        for agent in (() if before is None else society.agents)
    }
    for place, stage in enumerate(society._stages):
        if callable(stage):
            _update(stage, place, state, design, seed)
            continue
        turns = [
            Turn(
                agent,
                _view(agent, state, design, memories.get(agent.name, {})),
                private.get(agent.name),
                derive(seed, "agent", agent.name),
                f"{key}/{agent.name}",
            )
            for agent in stage
        ]
        for decision in await cast.decide(turns):
            transcript.append(decision)
            _record(decision, state)
            if decision.player == "learner":
                private[decision.agent] = decision.memory
    return state | {PRIVATE: private} if private else state


def _first_state(society: Society, design: Mapping[str, Any], seed: int) -> Values:
    start = society.start
    if callable(start):
        start = guarded("`start`", start, dict(design), Random(derive(seed, "start")))
    if not isinstance(start, Mapping):
        raise RoundFailed(f"`start` must return a dict, not {start!r:.80}")
    return copied(start)


def _update(
    update: Update, place: int, state: Values, design: Mapping[str, Any], seed: int
) -> None:
    what = f"The update at order[{place}]"
    returned = guarded(what, update, state, dict(design), Random(derive(seed, "update", place)))
    if isinstance(returned, Mapping) and returned is not state:
        raise RoundFailed(f"{what} returned a new dict. It must change the state in place.")


def _view(agent: Agent, state: Values, design: Mapping[str, Any], remembered: Values) -> View:
    attributes = agent.attributes
    if callable(attributes):
        attributes = select(attributes, state, f"The attributes of {agent.name!r}")
    return View(
        attributes=copied(attributes),
        design=dict(design),
        seen=select(agent.sees, state, f"What {agent.name!r} sees"),
        remembered=remembered,
    )


def _record(decision: Decision, state: Values) -> None:
    """Whatever else the agent's part of the state holds, such as its wealth, stays."""
    name = decision.agent
    own = state.get(name, {})
    if not isinstance(own, dict):
        raise RoundFailed(f"state[{name!r}] holds that agent's action, so it must be a dict")
    state[name] = own | copied(decision.action)
