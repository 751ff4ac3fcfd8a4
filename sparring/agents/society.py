"""What a researcher declares: the agents, the order in which they act, and the environment."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from random import Random
from typing import Any, Literal, Protocol, runtime_checkable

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


@runtime_checkable
class Learner(Protocol):
    """A policy with a memory of its own, which the engine keeps in the state between rounds."""

    def act(
        self, action: type[BaseModel], view: View, memory: Any, rng: Random
    ) -> tuple[BaseModel | Mapping[str, Any], Any]:
        """The action, and the next turn's memory as JSON values. At first `memory` is None."""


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
    attributes: Mapping[str, Any] | Callable[[Values], Mapping[str, Any]] = field(
        default_factory=dict
    )
    """What sets it apart, or a function that reads that from the state, where it was drawn."""
    sees: Selection = ()
    remembers: Selection = ()
    rule: Callable[[View, Random], BaseModel | Mapping[str, Any]] | None = None
    """`rule(view, rng)` returns the action when the study has no model for its agents."""
    policy: Learner | Literal["rule"] | None = None
    """Who plays it whether or not the study has a model: a learner, or "rule" for its rule."""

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
        if self.rule is not None:
            _check_function(self.rule, ("view", "rng"), f"{who}: rule")
        if self.policy == "rule" and self.rule is None:
            raise InputError(f'{who}: policy is "rule", but it has no rule. Give it one.')
        if isinstance(self.policy, type) or not (
            self.policy in (None, "rule") or isinstance(self.policy, Learner)
        ):
            raise InputError(f'{who}: policy must be "rule" or a learner, such as Estimator(...).')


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
