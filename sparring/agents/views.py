"""The part of a state that an agent is shown (section 3.1: perception, messages and memory)."""

from collections.abc import Mapping
from typing import Any

from sparring.agents.failures import RoundFailed, guarded
from sparring.agents.society import Agent, Selection, Values

_ATOMS = frozenset({str, float, int, bool, type(None)})


def select(selection: Selection, state: Values, what: str) -> Values:
    """A copy of the selected values, so that no agent can change the state through its view."""
    if not callable(selection):
        return {name: copied(_look_up(name, state, what)) for name in selection}
    values = guarded(what, selection, state)
    if not isinstance(values, (dict, Mapping)):
        raise RoundFailed(f"{what} must be a dict, but the function returned {values!r:.80}")
    return guarded(what, copied, values)


def payoff_of(agent: Agent, state: Values) -> Any:
    if agent.payoff is None:
        return None
    what = f"The payoff of {agent.name!r}"
    if callable(agent.payoff):
        return copied(guarded(what, agent.payoff, state))
    return copied(_look_up(agent.payoff, state, what))


def copied(value: Any) -> Any:
    """A deep copy as plain Python values, several times quicker than `copy.deepcopy`."""
    if type(value) in _ATOMS:
        return value
    if isinstance(value, (dict, Mapping)):  # the check for a dict is much the quicker
        return {name: v if type(v) in _ATOMS else copied(v) for name, v in value.items()}
    if isinstance(value, (str, float, int)):
        return value
    if isinstance(value, (list, tuple)):
        return [part if type(part) in _ATOMS else copied(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _look_up(name: str, state: Values, what: str) -> Any:
    value: Any = state
    for part in name.split("."):
        if not (isinstance(value, dict) and part in value):
            known = ", ".join(map(str, value)) if isinstance(value, dict) else ""
            raise RoundFailed(
                f"{what} names {name!r}, but the state has no {part!r} at that place "
                f"(it has: {known or 'nothing'}). Correct the name, or set it in `start`."
            )
        value = value[part]
    return value
