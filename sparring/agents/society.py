"""What a researcher declares: the agents, the order in which they act, and the environment."""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from random import Random
from typing import Any, Literal, Protocol, runtime_checkable

import networkx as nx
from pydantic import BaseModel

from sparring.errors import InputError

Values = dict[str, Any]
Selection = Sequence[str] | Callable[[Values], Mapping[str, Any]]
Update = Callable[[Values, Values, Random], object]

PRIVATE = "_private"
"""The part of a state that holds the learners' memories. No agent or update is shown it."""


@dataclass(frozen=True, kw_only=True)
class View:
    """All that an agent knows when it acts. A rule gets exactly what a model would be told."""

    attributes: Values
    design: Values
    seen: Values
    """What the agent `sees`, as the state stands just before it acts."""
    remembered: Values
    """What it `remembers`, as the last round ended. Empty in the first round."""
    round: int = 1
    """Counted from the fresh start."""
    payoff: Any = None
    """Its `payoff` in the last round, if it has one."""


@runtime_checkable
class Learner(Protocol):
    """A policy with a memory of its own, which the engine keeps in the state between rounds."""

    def act(
        self, action: type[BaseModel], view: View, memory: Any, rng: Random
    ) -> tuple[BaseModel | Mapping[str, Any], Any]:
        """The action, and the next turn's memory as JSON values. At first `memory` is None."""


@dataclass(frozen=True, eq=False)
class Agent:
    """One who decides. The fields of its action are written into `state[name]`.

    `sees` and `remembers` pick from the state. Each is a list of dotted names, such as
    "retailer.price", or a function that reads the state and returns a dict.
    """

    name: str
    _: KW_ONLY
    role: str
    """Who the agent is and what it wants, addressed to the model."""
    action: type[BaseModel]
    attributes: Mapping[str, Any] | Callable[[Values], Mapping[str, Any]] = field(
        default_factory=dict
    )
    """What sets it apart, or a function that reads that from the state, where it was drawn."""
    sees: Selection = ()
    remembers: Selection = ()
    payoff: str | Callable[[Values], float] | None = None
    """Its payoff in a round that has ended: a dotted name, or a function of the state."""
    rule: Callable[[View, Random], BaseModel | Mapping[str, Any]] | None = None
    """`rule(view, rng)` returns the action when the study has no model for its agents."""
    policy: Learner | Literal["rule"] | None = None
    """Who plays it whether or not the study has a model: a learner, or "rule" for its rule."""
    takes_turn: Callable[[View, int], bool] | None = None
    """`takes_turn(view, taken)` says whether it acts, having acted `taken` times in this round.
    Without it, the agent acts once."""
    sight: float | None = None
    """How far it sees from `state[name]["position"]`. It lets rounds run out of order."""
    speed: float = 0
    """How far it can move in one round."""
    reach: float | None = None
    """How far it deals with others within one round, if that is less than its sight."""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and "." not in self.name):
            raise InputError(f"An agent's name must be text without a dot, not {self.name!r}.")
        who = f"Agent {self.name!r}"
        if self.name == PRIVATE:
            raise InputError(f"{who}: the state keeps that name for itself. Choose another.")
        if not (isinstance(self.role, str) and self.role.strip()):
            raise InputError(f"{who}: role must be text that tells the agent who it is.")
        if not _is_action_type(self.action):
            raise InputError(f"{who}: action must be a pydantic model class with a field or more.")
        if not isinstance(self.attributes, Mapping):
            _check_function(self.attributes, ("state",), f"{who}: attributes, unless it is a dict,")
        _check_selection(self.sees, f"{who}: sees")
        _check_selection(self.remembers, f"{who}: remembers")
        if not isinstance(self.payoff, str | None):
            _check_function(self.payoff, ("state",), f"{who}: payoff, unless it is a dotted name,")
        if self.rule is not None:
            _check_function(self.rule, ("view", "rng"), f"{who}: rule")
        if self.policy == "rule" and self.rule is None:
            raise InputError(f'{who}: policy is "rule", but it has no rule. Give it one.')
        if isinstance(self.policy, type) or not (
            self.policy in (None, "rule") or isinstance(self.policy, Learner)
        ):
            raise InputError(f'{who}: policy must be "rule" or a learner, such as Estimator(...).')
        if self.takes_turn is not None:
            _check_function(self.takes_turn, ("view", "taken"), f"{who}: takes_turn")
        _check_distances(self, who)


@dataclass(frozen=True, eq=False, kw_only=True)
class Society:
    """A Markov chain that the design controls. A study names it as its `step`."""

    order: Sequence[Agent | Sequence[Agent] | Update]
    """One round. Each entry is an agent, a list of agents who act at the same time, or an update:
    a function of (state, design, rng) that changes the state in place."""
    start: Mapping[str, Any] | Callable[[Values, Random], Mapping[str, Any]] = field(
        default_factory=dict
    )
    """The state before the first round, or a function of (design, rng) that returns it."""
    tally: Update | None = None
    """An update that ends the round. Where agents have a sight, it alone gets the whole state."""
    graph: nx.Graph | None = None
    """If given, positions are its nodes and distances are hops. Otherwise they are in the plane."""
    meanings: Mapping[str, str] = field(default_factory=dict)
    """What the values that agents are shown mean, by their names or the last parts of those."""

    def __post_init__(self) -> None:
        if not isinstance(self.order, list | tuple):
            raise InputError("Society: order must be a list of agents and updates.")
        if not self.agents:
            raise InputError("Society: order holds no agent. Add one, or write a plain `step`.")
        name, count = Counter(agent.name for agent in self.agents).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"Society: {name!r} is in order {count} times. Give each decision its own name."
            )
        if not isinstance(self.start, Mapping):
            _check_function(self.start, ("design", "rng"), "Society: start, unless it is a dict,")
        if self.tally is not None:
            _check_function(self.tally, ("state", "design", "rng"), "Society: tally")
        texts = self.meanings.values() if isinstance(self.meanings, Mapping) else [None]
        if not all(isinstance(text, str) for text in texts):
            raise InputError('Society: meanings must be a dict such as {"stock": "tons of fish"}.')
        if self._is_spatial:
            _check_space(self)

    @cached_property
    def agents(self) -> tuple[Agent, ...]:
        """Every agent, in the order of acting."""
        return tuple(agent for stage in self._stages if not callable(stage) for agent in stage)

    @cached_property
    def _stages(self) -> tuple[tuple[Agent, ...] | Update, ...]:
        """`order` as the engine reads it: an agent alone is a group of one."""
        return tuple(_stage(entry, f"Society: order[{i}]") for i, entry in enumerate(self.order))

    @cached_property
    def _is_spatial(self) -> bool:
        return self.graph is not None or any(agent.sight is not None for agent in self.agents)

    @cached_property
    def _updates(self) -> dict[int, Update]:
        return {place: stage for place, stage in enumerate(self._stages) if callable(stage)}

    @cached_property
    def _places(self) -> dict[Agent, int]:
        groups = ((p, stage) for p, stage in enumerate(self._stages) if not callable(stage))
        return {agent: place for place, group in groups for agent in group}

    def _stages_of(self, agents: Iterable[Agent]) -> list[tuple[int, list[Agent] | Update]]:
        """The updates, and the stages in which these agents act, each with its place in `order`."""
        groups: dict[int, list[Agent]] = {}
        for agent in agents:
            groups.setdefault(self._places[agent], []).append(agent)
        return sorted([*groups.items(), *self._updates.items()])


def _stage(entry: Any, place: str) -> tuple[Agent, ...] | Update:
    if isinstance(entry, Agent):
        return (entry,)
    if not isinstance(entry, list | tuple):
        _check_function(entry, ("state", "design", "rng"), f"{place}, unless it is an agent,")
        return entry
    if not all(isinstance(member, Agent) for member in entry):
        raise InputError(f"{place} is a list, so it may hold only agents. Move the rest out.")
    return tuple(entry)


def _check_distances(agent: Agent, who: str) -> None:
    if agent.sight is None:
        if agent.speed or agent.reach is not None:
            raise InputError(f"{who} has a speed or a reach, so it needs a sight too.")
        return
    reach = agent.sight if agent.reach is None else agent.reach
    distances: dict[str, object] = {"sight": agent.sight, "speed": agent.speed, "reach": reach}
    for name, value in distances.items():
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise InputError(f"{who}: {name} must be a finite number, 0 or more, not {value!r}.")
    if reach > agent.sight:
        raise InputError(f"{who}: reach cannot be more than sight.")


def _check_space(society: Society) -> None:
    if not isinstance(society.graph, nx.Graph | None):
        raise InputError("Society: graph must be a NetworkX graph.")
    if unplaced := [agent.name for agent in society.agents if agent.sight is None]:
        raise InputError(
            f"Society: {unplaced[0]!r} has no sight. "
            "With a graph, or when one agent has a sight, all need one."
        )
    if society.tally is None:
        raise InputError(
            "Society: its agents have a sight, so no update gets the whole state. "
            "Add tally, a function of (state, design, rng) that writes the objective."
        )


def _is_action_type(action: object) -> bool:
    return isinstance(action, type) and issubclass(action, BaseModel) and bool(action.model_fields)


def _check_selection(selection: object, place: str) -> None:
    if callable(selection):
        _check_function(selection, ("state",), place)
    elif not (isinstance(selection, list | tuple) and all(isinstance(s, str) for s in selection)):
        raise InputError(
            f'{place} must be a list such as ["shop.price"], or a function of (state).'
        )


def _check_function(function: Any, parameters: tuple[str, ...], place: str) -> None:
    problem = f"{place} must be a plain function of ({', '.join(parameters)})."
    if inspect.iscoroutinefunction(function):
        raise InputError(problem)
    try:
        inspect.signature(function).bind(*parameters)
    except TypeError:
        raise InputError(problem) from None
