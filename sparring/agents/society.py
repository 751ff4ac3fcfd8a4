"""What a researcher declares: the agents, the order in which they act, and the environment."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from random import Random
from typing import Any

from pydantic import BaseModel

from sparring.errors import InputError

Values = dict[str, Any]
Selection = Sequence[str] | Callable[[Values], Mapping[str, Any]]
Update = Callable[[Values, Values, Random], object]


@dataclass(frozen=True, kw_only=True)
class View:
    """All that an agent knows when it acts. A rule gets exactly what a model would be told."""

    attributes: Values
    design: Values
    seen: Values
    """What the agent `sees`, as the state stands just before it acts."""
    remembered: Values
    """What it `remembers`, as the last round ended. Empty in the first round."""


@dataclass(frozen=True, eq=False)
class Agent:
    """One decision a round. The fields of its action are written into `state[name]`.

    `sees` and `remembers` pick from the state. Each is a list of dotted names, such as
    "retailer.price", or a function that reads the state and returns a dict.
    """

    name: str
    _: KW_ONLY
    role: str
    """Who the agent is and what it wants, addressed to the model."""
    action: type[BaseModel]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    sees: Selection = ()
    remembers: Selection = ()
    rule: Callable[[View, Random], BaseModel | Mapping[str, Any]] | None = None
    """`rule(view, rng)` returns the action when the study has no model for its agents."""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and "." not in self.name):
            raise InputError(f"An agent's name must be text without a dot, not {self.name!r}.")
        who = f"Agent {self.name!r}"
        if not (isinstance(self.role, str) and self.role.strip()):
            raise InputError(f"{who}: role must be text that tells the agent who it is.")
        if not _is_action_type(self.action):
            raise InputError(f"{who}: action must be a pydantic model class with a field or more.")
        if not isinstance(self.attributes, Mapping):
            raise InputError(f"{who}: attributes must be a dict.")
        _check_selection(self.sees, f"{who}: sees")
        _check_selection(self.remembers, f"{who}: remembers")
        if self.rule is not None:
            _check_function(self.rule, ("view", "rng"), f"{who}: rule")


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

    @cached_property
    def agents(self) -> tuple[Agent, ...]:
        """Every agent, in the order of acting."""
        return tuple(agent for stage in self._stages if not callable(stage) for agent in stage)

    @cached_property
    def _stages(self) -> tuple[tuple[Agent, ...] | Update, ...]:
        """`order` as the engine reads it: an agent alone is a group of one."""
        return tuple(_stage(entry, f"Society: order[{i}]") for i, entry in enumerate(self.order))


def _stage(entry: Any, place: str) -> tuple[Agent, ...] | Update:
    if isinstance(entry, Agent):
        return (entry,)
    if not isinstance(entry, list | tuple):
        _check_function(entry, ("state", "design", "rng"), f"{place}, unless it is an agent,")
        return entry
    if not all(isinstance(member, Agent) for member in entry):
        raise InputError(f"{place} is a list, so it may hold only agents. Move the rest out.")
    return tuple(entry)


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
