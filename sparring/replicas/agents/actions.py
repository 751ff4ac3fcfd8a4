"""An action as a row of numbers, and back.

A number is itself. A choice, a boolean or a text with few values is a series of yes-or-no
questions: is it the rarest value, or if not, the next? Agents also like to name a number that
they were shown, such as a cap or their own last action, so that is asked before the number itself.
The rest, such as free text, is no part of the row, and is taken from a real action.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparring.agents.society import Values
from sparring.agents.views import copied
from sparring.llm.schemas import Schema
from sparring.replicas.agents.features import Floats

Path = tuple[str | int, ...]

MOST_OPTIONS = 8
LONGEST_VECTOR = 8
"""A list of at most so many items, and always of the same length, is learnt item by item."""
REPEATS = 4
"""A text is a choice if each of its values came up this often, on average."""
LEAST_ECHOES = 0.05
"""The share of the decisions that must name a number of their view."""
PROMPTED = 0.8


@dataclass(frozen=True, kw_only=True)
class Component:
    """One column of the row. It is NaN where an earlier question has settled the value."""

    path: Path
    place: int = 0
    """How many questions about the same value come before it."""
    low: float = 0
    high: float = 1
    whole: bool = True
    seen: tuple[float, float] = 0, 1
    """The least and the most that a real agent chose."""

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    def read(self, values: Sequence[Any], shown: Floats) -> Any:
        """The column for these values, whose views hold the `rows × columns` numbers `shown`."""
        return np.array(values, dtype=float)

    def value(self, answer: float, shown: Sequence[float]) -> Any:
        return int(answer) if self.whole else answer


@dataclass(frozen=True, kw_only=True)
class Option(Component):
    """Is it this option? If not, it is the next, unless a later question says otherwise."""

    options: tuple[str, ...]
    """All of them as JSON, the rarest first."""

    @property
    def name(self) -> str:
        return f"{super().name} = {self.options[self.place]}"

    def read(self, values: Sequence[Any], shown: Floats) -> Any:
        return [json.dumps(value) == self.options[self.place] for value in values]

    def value(self, answer: float, shown: Sequence[float]) -> Any:
        return json.loads(self.options[self.place + (not answer)])


@dataclass(frozen=True, kw_only=True)
class Echo(Component):
    """Is it the number in this column of the view?"""

    column: int
    source: str
    number: Component

    @property
    def name(self) -> str:
        return f"{super().name} = {self.source}"

    def read(self, values: Sequence[Any], shown: Floats) -> Any:
        return _equal(np.array(values, dtype=float), shown[:, self.column], self.number)

    def value(self, answer: float, shown: Sequence[float]) -> Any:
        number, named = self.number, shown[self.column]
        named = min(max(named, number.low), number.high) if math.isfinite(named) else number.low
        return round(named) if number.whole else named


@dataclass(frozen=True)
class Form:
    """The parts of an action that are learnt, in the order in which a model writes them."""

    parts: list[Component]
    is_complete: bool
    """Whether they are all that ever varied."""

    @classmethod
    def of(
        cls, actions: Sequence[Values], schema: Schema, shown: Floats, names: Sequence[str]
    ) -> Self:
        """`shown` has each decision's view as numbers, in columns with these names."""
        found = [*_parts(actions, schema, ())]
        parts: list[Component] = []
        for part in filter(None, found):
            column = part.read([_at(action, part.path) for action in actions], shown)
            if type(part) is Component and (echo := _echo(part, column, shown, names)):
                parts += [echo, replace(part, place=part.place + 1)]
            else:
                parts.append(part)
        return cls(parts, all(found))

    def table(self, actions: Sequence[Values], shown: Floats) -> Floats:
        table = np.full((len(actions), len(self.parts)), np.nan)
        for at, part in enumerate(self.parts):
            column = part.read([_at(action, part.path) for action in actions], shown)
            table[:, at] = np.where(self.is_asked(at, table), column, np.nan)
        return table

    def context(self, views: Floats, table: Floats, at: int) -> Floats:
        """What a part depends on: the encoded view, and the parts before it."""
        least, most = np.array([part.seen for part in self.parts[:at]]).reshape(-1, 2).T
        return np.hstack([views, np.nan_to_num((table[:, :at] - least) / (most - least))])

    def is_asked(self, at: int, table: Floats) -> NDArray[np.bool_]:
        """For each row, whether its earlier answers leave this part open."""
        return np.logical_not((table[:, at - self.parts[at].place : at] == 1).any(axis=1))

    def written(self, row: Sequence[float], shown: Sequence[float], over: Values) -> Values:
        """A copy of a real action, with the row's answers in it. A later one stands."""
        action = copied(over)
        for part, answer in zip(self.parts, row, strict=True):
            if not math.isnan(answer):
                _at(action, part.path[:-1])[part.path[-1]] = part.value(answer, shown)
        return action


def _parts(values: Sequence[Any], schema: Schema, path: Path) -> Iterator[Component | None]:
    """None stands for something that varies and cannot be learnt."""
    if all(value == values[0] for value in values):
        return
    options = [each for each in schema.get("anyOf", ()) if each.get("type") != "null"]
    schema = options[0] if len(options) == 1 else schema
    counts, given = Counter(map(json.dumps, values)), [v for v in values if v is not None]
    if all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
        for key in values[0]:
            inner = schema.get("properties", {}).get(key, {})
            yield from _parts([value[key] for value in values], inner, (*path, key))
    elif all(isinstance(v, list) and len(v) == len(values[0]) <= LONGEST_VECTOR for v in values):
        for at, items in enumerate(zip(*values, strict=True)):
            yield from _parts(items, schema.get("items", {}), (*path, at))
    elif all(type(v) in (int, float) for v in given) and len({*given}) > 1 and "enum" not in schema:
        if is_optional := len(given) < len(values):
            yield Option(path=path, options=("null", json.dumps(given[0])))
        yield replace(_number(given, schema, path), place=int(is_optional))
    elif len(counts) <= MOST_OPTIONS and REPEATS * len(counts) <= len(values):
        ranked = tuple(option for option, _ in reversed(counts.most_common()))
        yield from (Option(path=path, place=at, options=ranked) for at in range(len(ranked) - 1))
    else:
        yield None


def _number(values: Sequence[float], schema: Schema, path: Path) -> Component:
    """With no closed bound, it goes a little beyond the values seen, but does not turn negative."""
    least, most = min(values), max(values)
    margin = (most - least) / 2
    low = least if "exclusiveMinimum" in schema else least - margin
    high = most if "exclusiveMaximum" in schema else most + margin
    return Component(
        path=path,
        low=schema.get("minimum", max(low, 0) if least >= 0 else low),
        high=schema.get("maximum", high),
        whole=all(isinstance(value, int) for value in values),
        seen=(least, most),
    )


def _echo(number: Component, values: Floats, shown: Floats, names: Sequence[str]) -> Echo | None:
    """The column that the values repeat most, those aside that mostly come unprompted."""
    inside = (number.seen[0] < values) & (values < number.seen[1])  # At a limit, they merely agree.
    hits = _equal(values[:, None], shown, number) & inside[:, None]
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    prompted = [np.bincount(which, column) for column in hits.T]
    shares = [each[each > PROMPTED * counts].sum() / len(values) for each in prompted]
    if not shares or max(shares) < LEAST_ECHOES:
        return None
    column = int(np.argmax(shares))
    return Echo(
        path=number.path, place=number.place, column=column, source=names[column], number=number
    )


def _equal(values: Floats, shown: Floats, number: Component) -> NDArray[np.bool_]:
    """But for the digits that an agent would drop."""
    return abs(values - shown) <= 1e-3 * np.ptp(number.seen)


def _at(value: Any, path: Path) -> Any:
    for key in path:
        value = value[key]
    return value
