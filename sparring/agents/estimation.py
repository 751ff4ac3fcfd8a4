"""Agents that estimate and then optimise (He, Luo, Tan, Wu and Fan, 2018, section 4)."""

import base64
import inspect
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from random import Random
from typing import Any

import numpy as np
from pydantic import BaseModel

from sparring.agents.failures import RoundFailed
from sparring.agents.least_squares import Array, least_squares
from sparring.agents.ranges import FieldRange, best_actions, ranges_of
from sparring.agents.society import Values, View
from sparring.errors import InputError

RESTART = 10
"""A fit goes on from the last, which is quick. Every so many turns it starts again from the first
guess, so that a wild fit to a few early records cannot trap the agent."""


@dataclass(frozen=True, eq=False)
class Estimator:
    """A policy that fits a model of its payoff to its own history, and takes the best action.

    `model` returns the payoff, and is called with NumPy arrays. Each of its arguments is named
    after one of the `unknowns`, a field of the action, or a number in the agent's view.
    """

    model: Callable[..., Any]
    _: KW_ONLY
    unknowns: Mapping[str, float]
    """The parameters to estimate, each with a first guess of the right order of magnitude."""
    payoff: str
    """The name under which the agent sees or remembers what its last action earned."""
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The least and the most that an unknown can be."""
    exploration: float | Callable[[int], float] = 0.05
    """The chance ρ of acting at random, or a function of the turn (1, 2, …) that gives it."""
    window: int = 100
    """How many of its latest turns the agent learns from."""

    def __post_init__(self) -> None:
        if fault := _model_fault(self) or _bounds_fault(self) or _settings_fault(self):
            raise InputError(f"Estimator: {fault}")

    def act(
        self, action: type[BaseModel], view: View, memory: Values | None, rng: Random
    ) -> tuple[Values, Values]:
        """The engine's call: one turn's action, and the memory to bring to the next."""
        ranges = ranges_of(action, self._inputs)
        chosen = [part.name for part in ranges]
        known = {name: _known(name, view) for name in self._inputs if name not in chosen}
        if memory is None:
            self._rehearse(known | {part.name: part.high for part in ranges})
            turn, history, estimates = 1, np.empty((0, len(self._inputs) + 1)), self._guess
        else:
            turn, history = memory["turn"] + 1, self._recall(memory, view)
            estimates = np.array(memory["estimates"])
        draws = np.array([[rng.random() for _ in range(1 + len(ranges))]])
        values, estimates = choose(self, ranges, turn, history[None], estimates[None], known, draws)
        fields = {
            part.name: int(value) if part.whole else value
            for part, value in zip(ranges, values[0].tolist(), strict=True)
        }
        return fields, {
            "turn": turn,
            "last": [(known | fields)[name] for name in self._inputs],
            "history": _packed(history),
            "estimates": estimates[0].tolist(),
        }

    @cached_property
    def _guess(self) -> Array:
        return np.array([*self.unknowns.values()], float)

    @cached_property
    def _inputs(self) -> tuple[str, ...]:
        """The model's arguments that are chosen or known. With the payoff, they make a record."""
        arguments = inspect.signature(self.model).parameters
        return tuple(name for name in arguments if name not in self.unknowns)

    def _rehearse(self, inputs: dict[str, float]) -> None:
        """Let a mistake in the model show on the first turn. Later it would pass for a bad fit."""
        arguments = {
            name: np.full((2, 2), float(x)) for name, x in (inputs | {**self.unknowns}).items()
        }
        try:
            with np.errstate(all="ignore"), suppress(ArithmeticError):
                _predict(self, arguments, (2, 2))
        except Exception as error:
            error.add_note("An Estimator's model is given arrays: use np.exp, np.where and so on.")
            raise

    def _recall(self, memory: Values, view: View) -> Array:
        """The history with the last turn added, unless that earned no number."""
        told = view.remembered | view.seen
        if self.payoff not in told:
            raise RoundFailed(
                f"An Estimator's payoff is {self.payoff!r}, which its agent neither sees nor "
                "remembers. Add it to `remembers`."
            )
        history = _unpacked(memory["history"]).reshape(-1, len(self._inputs) + 1)
        if _is_number(earned := told[self.payoff]):
            history = np.vstack([history, [*memory["last"], earned]])
        elif not isinstance(earned, Real | None):
            raise RoundFailed(f"The payoff {self.payoff!r} must be a number, not {earned!r:.80}.")
        return history[-self.window :]


def choose(
    policy: Estimator,
    ranges: Sequence[FieldRange],
    turn: int,
    history: Array,
    estimates: Array,
    known: Mapping[str, float],
    draws: Array,
) -> tuple[Array, Array]:
    """One turn of many agents who share a policy: their actions, and their new estimates.

    Actions are `agents × fields`, and estimates `agents × unknowns`.
    `history` is `agents × records × columns`: the model's inputs in its order, then the payoff.
    `draws` is `agents × (1 + fields)` uniform numbers: whether to explore, and then where.
    """
    actions = np.stack([part.drawn(draws[:, 1 + i]) for i, part in enumerate(ranges)], 1)
    chance = policy.exploration(turn) if callable(policy.exploration) else policy.exploration
    fitting = np.flatnonzero(draws[:, 0] >= chance)  # section 4.2
    fitting = fitting[_has_distinct(history[fitting, :, :-1], len(policy.unknowns))]
    estimates = np.where(turn % RESTART == 0, policy._guess, estimates)
    if len(fitting):
        with np.errstate(all="ignore"), suppress(Exception):  # Whoever cannot fit explores.
            found = _estimate(policy, history[fitting], estimates[fitting])
            best = _optimise(policy, found, ranges, known)
            sound = np.isfinite(np.hstack([found, best])).all(1)
            actions[fitting[sound]] = best[sound]
            estimates[fitting] = np.where(sound[:, None], found, policy._guess)
    return actions, estimates


def _has_distinct(records: Array, count: int) -> Array:
    """Whether each agent has that many different records (section 7.3). Repeats teach no more."""
    if not records.size:
        return np.zeros(len(records), bool)
    fresh = np.ones(records.shape[:2], bool)
    for _ in range(count - 1):
        first = records[np.arange(len(records)), fresh.argmax(1)]
        fresh &= (records != first[:, None]).any(2)
    return fresh.sum(1) > 0


def _estimate(policy: Estimator, history: Array, start: Array) -> Array:
    """The unknowns that fit best, `agents × unknowns`."""
    *columns, earned = np.moveaxis(history, 2, 0).copy()

    def predict(trials: Array, agents: Array) -> Array:
        inputs = {name: x[agents, None] for name, x in zip(policy._inputs, columns, strict=True)}
        unknowns = {name: trials[..., i, None] for i, name in enumerate(policy.unknowns)}
        return _predict(policy, inputs | unknowns, (*trials.shape[:2], earned.shape[1]))

    limits = [policy.bounds.get(name, (-math.inf, math.inf)) for name in policy.unknowns]
    typical = np.where(policy._guess == 0, 1, abs(policy._guess))
    return least_squares(predict, earned, start, typical, *np.transpose(limits))


def _optimise(
    policy: Estimator, estimates: Array, ranges: Sequence[FieldRange], known: Mapping[str, float]
) -> Array:
    given = {name: np.array(value) for name, value in known.items()}
    given |= {name: estimates[:, i, None] for i, name in enumerate(policy.unknowns)}

    def payoff(actions: Array) -> Array:
        fields = {part.name: actions[..., i] for i, part in enumerate(ranges)}
        return _predict(policy, given | fields, actions.shape[:2])

    return best_actions(payoff, ranges, len(estimates))


def _predict(policy: Estimator, arguments: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
    if (returned := policy.model(**arguments)) is None:
        raise TypeError("the model returned None, not the payoff")
    payoffs = np.asarray(returned, float)
    return payoffs if payoffs.shape == shape else np.broadcast_to(payoffs, shape)


def _known(name: str, view: View) -> float:
    told = view.design | view.attributes | view.seen
    if not _is_number(told.get(name)):
        numbers = ", ".join(other for other in told if _is_number(told[other]))
        raise RoundFailed(
            f"An Estimator's model takes {name!r}, which is not an unknown, a field of the action, "
            f"or a number in the design, the attributes or what is seen ({numbers or 'none'})."
        )
    return float(told[name])


def _packed(history: Array) -> str:
    """As one short string, exactly, because the journal keeps every round's state."""
    return base64.b64encode(zlib.compress(history.astype("<f8").tobytes(), 1)).decode()


def _unpacked(text: str) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _model_fault(policy: Estimator) -> str | None:
    if not callable(policy.model):
        return "model must be a function that returns the payoff."
    arguments = inspect.signature(policy.model).parameters
    if any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments.values()):
        return "the model's arguments are passed by name, so name each one."
    unknowns = policy.unknowns
    if not (isinstance(unknowns, Mapping) and unknowns and all(map(_is_number, unknowns.values()))):
        return 'unknowns must give each parameter a first guess, as in {"slope": 1.0}.'
    for name in unknowns:
        if name not in arguments:
            return f"the model has no argument {name!r}. It takes {', '.join(arguments)}."
    return None


def _bounds_fault(policy: Estimator) -> str | None:
    if not isinstance(policy.bounds, Mapping):
        return 'bounds must be a dict, as in {"slope": (0, math.inf)}.'
    for name, limits in policy.bounds.items():
        if name not in policy.unknowns:
            return f"bounds names {name!r}, but the unknowns are {', '.join(policy.unknowns)}."
        with suppress(TypeError, ValueError):
            low, high = limits
            if low <= policy.unknowns[name] <= high:
                continue
        return f"the bounds of {name!r} must be (low, high), with its first guess between them."
    return None


def _settings_fault(policy: Estimator) -> str | None:
    chance = policy.exploration
    if not isinstance(policy.payoff, str):
        return 'payoff must be the name of what the agent remembers, such as "shop.profit".'
    if not (callable(chance) or (_is_number(chance) and 0 <= chance <= 1)):
        return "exploration must be a chance from 0 to 1, or a function of the turn."
    if not (isinstance(policy.window, int) and policy.window >= len(policy.unknowns)):
        return "window must be a whole number, and no less than the number of unknowns."
    return None
