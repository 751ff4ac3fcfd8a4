"""From the views of one kind of agent to a table of numbers.

A view may be nested, hold lists and text, and lack fields. Each number in it gets a path, in which
the agent's own name is "self" and any other agent's is that agent's kind. So agents of one kind
share their columns, and fifty neighbours come down to a mean and a range.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesRegressor

from sparring.agents.society import View

Floats = NDArray[np.float64]
Leaves = dict[str, list[float]]

MOST_COLUMNS = 20
MOST_CANDIDATES = 300
"""The commonest paths, from which the columns are chosen."""
CHOOSING_ROWS = 1000
LEAST_ROWS = 3
"""A path that fewer views hold teaches nothing."""
ENDS = 3
"""So many of a list's last items also count by their place: it may be a history, or a vector."""
NUMBERS_IN_TEXT = 4

_WORD, _NUMBER = re.compile(r"[^\W\d]+|[!?]"), re.compile(r"-?\d+(?:\.\d+)?")
_SUMMARIES: dict[str, Callable[[list[float]], float]] = {
    "mean": lambda values: sum(values) / len(values),
    "count": len,
    "min": min,
    "max": max,
}


@dataclass(frozen=True)
class Cast:
    """Who is who in a society."""

    kinds: Mapping[str, str]
    roles: Mapping[str, str]
    _paths: dict[tuple[str, str, object], str] = field(default_factory=dict)

    def leaves(self, name: str, view: View, read: Collection[str] | None = None) -> Leaves:
        """Every number in an agent's view, by path. `read` has the paths of the texts to read."""
        leaves: Leaves = defaultdict(list)
        paths, queue = self._paths, [*vars(view).items(), ("role", self.roles[name])]
        for path, value in queue:
            if isinstance(value, (float, int)):
                if abs(value) < 1e100:
                    leaves[path].append(value)
            elif isinstance(value, dict):
                for key, part in value.items():
                    queue.append(
                        (paths.get((name, path, key)) or self._path(name, path, key), part)
                    )
            elif isinstance(value, list):
                queue += [(f"{path}[]", part) for part in value]
                queue += [(f"{path}[-{n}]", value[-n]) for n in range(1, min(ENDS, len(value)) + 1)]
            elif isinstance(value, str) and (read is None or path in read):
                for feature, number in _in_text(value):
                    leaves[f"{path}\n{feature}"].append(number)
        return leaves

    def _path(self, name: str, above: str, key: object) -> str:
        parts = (
            "self" if part == name else self.kinds.get(part, part) for part in str(key).split(".")
        )
        return self._paths.setdefault((name, above, key), ".".join([above, *parts]))


@lru_cache(4096)
def _in_text(text: str) -> list[tuple[str, float]]:
    """Its length, its first numbers and its words."""
    numbers = [float(each) for each in _NUMBER.findall(text)[:NUMBERS_IN_TEXT]]
    places = [(f"#{at}", each) for at, each in enumerate(numbers) if abs(each) < 1e100]
    words = sorted({*_WORD.findall(text.lower())})
    return [("#length", len(text)), *places, *((word, 1) for word in words)]


@dataclass(frozen=True)
class Encoder:
    """Views as rows on about the unit cube. A number that a view lacks is taken as typical."""

    cast: Cast
    columns: list[tuple[str, str]]
    """A path, and how its numbers are summarised."""
    centre: Floats
    spread: Floats
    low: Floats
    width: Floats

    @classmethod
    def fit(cls, cast: Cast, views: Sequence[tuple[str, View]], targets: Floats, seed: int) -> Self:
        """Keep the design, and what else says most of the `views × t` targets, if there are any."""
        rows = np.random.default_rng(seed).permutation(len(views))[:CHOOSING_ROWS]
        leaves = [cast.leaves(*views[row]) for row in rows]
        counts = Counter(path for each in leaves for path in each).most_common(MOST_CANDIDATES)
        columns = [(p, how) for p, count in counts if count >= LEAST_ROWS for how in _SUMMARIES]
        columns.sort(key=lambda column: not column[0].startswith("design"))
        table = _table(leaves, columns)
        table = np.where(np.isnan(table), np.nanmedian(table, axis=0), table)
        kept = _informative(table, columns, targets[rows], seed)
        table = table[:, kept]
        # The inverse hyperbolic sine is straight over the bulk of a column, and tames its tails.
        centre, (lower, upper) = np.median(table, axis=0), np.quantile(table, [0.1, 0.9], axis=0)
        spread = 4 * np.where(upper > lower, upper - lower, np.ptp(table, axis=0))
        tamed = np.arcsinh((table - centre) / spread)
        chosen = [columns[at] for at in kept]
        return cls(cast, chosen, centre, spread, tamed.min(axis=0), np.ptp(tamed, axis=0))

    @property
    def names(self) -> list[str]:
        """Of the columns, for a reader."""
        paths = (path.partition(".")[2] or path for path, _ in self.columns)
        return [" ".join(path.split()) for path in paths]

    def shown(self, views: Sequence[tuple[str, View]]) -> Floats:
        """`views × columns`, for each agent's name and view, in their own units."""
        read = {path.partition("\n")[0] for path, _ in self.columns}
        return _table([self.cast.leaves(name, view, read) for name, view in views], self.columns)

    def scaled(self, shown: Floats) -> Floats:
        tamed = np.arcsinh(np.nan_to_num((shown - self.centre) / self.spread))
        return ((tamed - self.low) / self.width).clip(-1, 2)


def _table(leaves: Sequence[Leaves], columns: Sequence[tuple[str, str]]) -> Floats:
    readers = [(path, _SUMMARIES[how], 0 if how == "count" else math.nan) for path, how in columns]
    rows = [
        [summary(each[path]) if path in each else absent for path, summary, absent in readers]
        for each in leaves
    ]
    return np.array(rows, dtype=float).reshape(len(leaves), len(columns))


def _informative(
    table: Floats, columns: Sequence[tuple[str, str]], targets: Floats, seed: int
) -> list[int]:
    """Columns that vary and repeat no other. If they are too many, a forest ranks them."""
    distinct: dict[bytes, int] = {}
    for at in np.flatnonzero(np.ptp(table, axis=0)).tolist():
        shape = table[:, at] - table[0, at]
        distinct.setdefault(((shape / shape[abs(shape).argmax()]).round(9) + 0.0).tobytes(), at)
    kept = [*distinct.values()]
    if len(kept) <= MOST_COLUMNS or not targets.size:
        return kept[:MOST_COLUMNS]
    forest = ExtraTreesRegressor(30, min_samples_leaf=3, max_features=0.5, random_state=seed)
    importance = forest.fit(table[:, kept], targets.squeeze()).feature_importances_
    importance += [columns[at][0].startswith("design") for at in kept]
    return [kept[at] for at in sorted(np.argsort(-importance, kind="stable")[:MOST_COLUMNS])]
