"""The numbers in a state: what a transition replica models."""

from collections.abc import Iterator, Mapping
from typing import Any

from sparring.agents.society import PRIVATE


def numbers(state: Mapping[str, Any]) -> dict[str, float]:
    """The numbers in a state, flattened to dotted names such as "retailer.price" and "stock.0".

    True and false count as 1 and 0. Text, nulls and the private memories of agents are left out.
    """
    shared = ((name, value) for name, value in state.items() if name != PRIVATE)
    return dict(pair for name, value in shared for pair in _leaves(name, value))


def _leaves(name: str, value: object) -> Iterator[tuple[str, float]]:
    if isinstance(value, int | float):
        # JSON's integers are unbounded, and one this wide is a generator's state or an identifier.
        if isinstance(value, float) or value.bit_length() <= 64:
            yield name, float(value)
    elif isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(f"{name}.{key}", part)
