"""One round of a society, or of a cluster of it: the operator Ψ of Wang and Zhang, section 3.1.

Each turn and each update has a seed of its own, derived from the round's. So no result depends
on who answers first, and two designs that share a round's seed share its random numbers.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any

from sparring.agents.calls import Server, Task
from sparring.agents.failures import RoundFailed, guarded
from sparring.agents.policies import Decision, Turn, decide, player
from sparring.agents.prompt import Prompter
from sparring.agents.society import Agent, Society, Update, Values, View
from sparring.agents.views import copied, payoff_of, select
from sparring.seeds import derive

MAX_TURNS = 200
"""In one round, for one agent. It stops a `takes_turn` that never says no."""


@dataclass(frozen=True)
class Play:
    """Some rounds of a society at one design: a seed and a key in the journal for each."""

    society: Society
    design: Mapping[str, Any]
    seeds: Sequence[int]
    keys: Sequence[str]
    server: Server | None
    prompter: Prompter | None = field(default_factory=Prompter)
    age: int = 0
    """How many rounds the trajectory has had before these."""


@dataclass(frozen=True)
class Scene:
    """The agents who play a round together. Playing it changes the scene in place."""

    round: int
    is_first: bool
    """Whether the chain starts here, so that nobody remembers anything."""
    agents: Sequence[Agent]
    state: Values
    memories: Values
    """Each learner's own, by name."""
    shown: Callable[[Agent, Values], Values] = lambda agent, state: state
    """What an agent may pick from, given the scene's state."""
    stream: tuple[str, ...] = ()
    """Sets the random numbers of its updates apart from those of the round's other scenes."""
    transcript: list[Decision] = field(default_factory=list)


def first_state(play: Play, round_: int) -> Values:
    start = play.society.start
    if callable(start):
        rng = Random(derive(play.seeds[round_], "start"))
        start = guarded("`start`", start, dict(play.design), rng)
    if not isinstance(start, Mapping):
        raise RoundFailed(f"`start` must return a dict, not {start!r:.80}")
    return copied(start)


def play_scene(play: Play, scene: Scene) -> Task[None]:
    """Go through the society's order, as far as it concerns the scene's agents."""
    pasts = {agent: _past(agent, scene) for agent in scene.agents}
    for place, stage in play.society._stages_of(scene.agents):
        if callable(stage):
            seed = derive(play.seeds[scene.round], "update", place, *scene.stream)
            update(f"The update at order[{place}]", stage, scene.state, play.design, seed)
            continue
        chains = yield [_turns(play, scene, agent, *pasts[agent]) for agent in stage]
        for decisions in chains:
            scene.transcript.extend(decisions)
            _record(decisions, scene.state, scene.memories)


def update(
    what: str, function: Update, state: Values, design: Mapping[str, Any], seed: int
) -> None:
    returned = guarded(what, function, state, dict(design), Random(seed))
    if isinstance(returned, Mapping) and returned is not state:
        raise RoundFailed(f"{what} returned a new dict. It must change the state in place.")


def _past(agent: Agent, scene: Scene) -> tuple[Values, Any]:
    """What an agent remembers of the last round, and its payoff there."""
    if scene.is_first:
        return {}, None
    state = scene.shown(agent, scene.state)
    return select(agent.remembers, state, f"What {agent.name!r} remembers"), payoff_of(agent, state)


def _turns(
    play: Play, scene: Scene, agent: Agent, remembered: Values, payoff: Any
) -> Task[list[Decision]]:
    """An agent's chain of turns. Each sees the one before, but nothing of others in its stage."""
    name, state = agent.name, scene.shown(agent, scene.state)
    memories = {name: scene.memories.get(name)}
    decisions: list[Decision] = []
    while True:
        taken = len(decisions)
        view = View(
            attributes=_attributes(agent, state),
            design=dict(play.design),
            seen=select(agent.sees, state, f"What {name!r} sees"),
            remembered=copied(remembered),
            round=play.age + scene.round + 1,
            payoff=payoff,
        )
        what = f"`takes_turn` of {name!r}"
        if agent.takes_turn and not guarded(what, _takes_turn, agent, view, taken):
            return decisions
        if taken == MAX_TURNS:
            raise RoundFailed(f"{what} is still true after {MAX_TURNS} turns in one round.")
        label = f"{name}.{taken}" if taken else name
        seed = derive(play.seeds[scene.round], "agent", label)
        key = f"{play.keys[scene.round]}/{name}/{taken}"
        turn = Turn(agent, view, memories[name], seed, key, scene.round)
        decisions.append((yield from decide(turn, player(agent, play.server), play.prompter)))
        if not agent.takes_turn:
            return decisions
        state = dict(state)
        _record(decisions[-1:], state, memories)


def _takes_turn(agent: Agent, view: View, taken: int) -> bool:
    assert agent.takes_turn is not None
    return bool(agent.takes_turn(view, taken))


def _attributes(agent: Agent, state: Values) -> Values:
    if callable(agent.attributes):
        return select(agent.attributes, state, f"The attributes of {agent.name!r}")
    return copied(agent.attributes)


def _record(decisions: Iterable[Decision], state: Values, memories: Values) -> None:
    """Whatever else the agent's part of the state holds, such as its wealth, stays."""
    for decision in decisions:
        name = decision.agent
        own = state.get(name, {})
        if not isinstance(own, dict):
            raise RoundFailed(f"state[{name!r}] holds that agent's action, so it must be a dict")
        state[name] = own | copied(decision.action)
        if decision.player == "learner":
            memories[name] = decision.memory
