"""The numbers that an action may take: read from its type, drawn at random, or searched."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydantic import BaseModel

from sparring.agents.failures import RoundFailed
from sparring.agents.least_squares import Array

Payoff = Callable[[Array], Array]
"""From actions `agents × candidates × fields` to payoffs `agents × candidates`."""

GRID = np.linspace(0, 1, 33)
PRECISION = 1e-5
"""The share of its range to which a real number is searched."""
MAX_SWEEPS = 30


@dataclass(frozen=True)
class FieldRange:
    name: str
    low: float
    high: float
    whole: bool

    def nearest(self, values: Array) -> Array:
        return np.clip(np.rint(values) if self.whole else values, self.low, self.high)

    def drawn(self, uniform: Array) -> Array:
        """Uniform numbers between 0 and 1, as uniform values of the range."""
        margin = self.whole / 2
        return self.nearest(self.low - margin + uniform * (self.high - self.low + 2 * margin))


@lru_cache(maxsize=256)
def ranges_of(action: type[BaseModel], names: tuple[str, ...]) -> tuple[FieldRange, ...]:
    """The ranges of those of `names` that are fields of the action."""
    fields = action.model_json_schema(by_alias=False)["properties"]
    ranges = []
    for name in filter(fields.__contains__, names):
        field = {"type": "integer", "minimum": 0, "maximum": 1}
        if fields[name].get("type") != "boolean":
            field = fields[name]
        low, high = _bound(field, "minimum", math.inf), _bound(field, "maximum", -math.inf)
        if not math.isfinite(high - low) or "multipleOf" in field:
            raise RoundFailed(
                f"An Estimator cannot search {action.__name__}.{name}. Make it a bool, or an int "
                "or a float with both bounds and no multiple_of, as in Field(ge=0, le=10)."
            )
        whole = field["type"] == "integer"
        low, high = (math.ceil(low), math.floor(high)) if whole else (low, high)
        ranges.append(FieldRange(name, low, high, whole))
    if not ranges:
        raise RoundFailed(
            f"An Estimator's model takes no field of {action.__name__}. "
            f"Name an argument after each that it chooses: {', '.join(fields)}."
        )
    return tuple(ranges)


def _bound(field: dict[str, object], side: str, inwards: float) -> float:
    """The last value allowed on one side, or NaN if there is none."""
    if isinstance(beyond := field.get(f"exclusive{side.title()}"), int | float):
        return math.nextafter(beyond, inwards)
    return bound if isinstance(bound := field.get(side), int | float) else math.nan


def best_actions(payoff: Payoff, ranges: Sequence[FieldRange], agents: int) -> Array:
    """Each agent's best action, `agents × fields`, by searching one field at a time.

    It is NaN where there is no best: the payoff is infinite, undefined or the same throughout.
    """
    actions = np.tile([field.drawn(np.array(0.5)) for field in ranges], (agents, 1))
    decided = np.zeros(agents, bool)
    for _ in range(MAX_SWEEPS if len(ranges) > 1 else 1):
        before = actions.copy()
        for place, field in enumerate(ranges):
            decided |= _search(payoff, actions, place, field)
        if np.array_equal(actions, before):
            break
    decided &= np.isfinite(payoff(actions[:, None])[:, 0])
    return np.where(decided[:, None], actions, np.nan)


def _search(payoff: Payoff, actions: Array, place: int, field: FieldRange) -> Array:
    """Move one field to its best value, on ever finer grids. Says for whom the field matters."""
    width = field.high - field.low
    finest = 1 if field.whole else PRECISION * width
    candidates = np.repeat(actions[:, None], len(GRID), 1)
    everyone = np.arange(len(actions))
    start, matters = np.full(len(actions), field.low), np.zeros(len(actions), bool)
    while True:
        candidates[..., place] = field.nearest(start[:, None] + width * GRID)
        values = payoff(candidates)
        values = np.where(np.isnan(values), -np.inf, values)
        best, top = values.argmax(1), values.max(1)
        matters |= (top - values.min(1) > 1e-13 * abs(top)) | (top == np.inf)
        actions[matters, place] = candidates[everyone, best, place][matters]
        if (spacing := width * GRID[1]) <= finest:
            return matters
        start, width = actions[:, place] - spacing, 2 * spacing
