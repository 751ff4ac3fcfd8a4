"""A series of runs, and the file in `results/` that holds one line for each."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from filelock import FileLock

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"

Result = dict[str, Any]
Row = dict[str, Any]
"""A run's result, with its `run` key, its CPU `seconds`, and its `fingerprint` and `code`."""


class Unavailable(Exception):
    """A series cannot run on this machine. The message says what it needs."""


class NotMeasured(Exception):
    """A table or a plot needs a series that has too few results. The argument is its name."""


@dataclass(frozen=True)
class Run:
    key: str
    work: Callable[[], Result]
    """It goes to another process, so it must pickle."""
    fingerprint: str = ""
    """Of the problem. The run is made again when that changes."""


@dataclass(frozen=True)
class Series:
    name: str
    """Its file, under `results/`."""
    runs: Callable[[], Iterable[Run]]
    module: str = ""
    """The module that measures. The series goes stale when it, its imports or sparring change."""
    peer: str = ""
    """In place of a module, the package that is measured. Its runs are made once."""
    commit: str = ""
    """Or the release of sparring that is measured, also once."""
    timed: bool = False
    """Whether it measures time or memory, so that each run needs a fresh process and no company."""
    size: int = 0
    """The runs that a table needs, if its method says how many there are."""

    @property
    def path(self) -> Path:
        return RESULTS / f"{self.name}.jsonl"

    def rows(self) -> dict[str, Row]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return {row["run"]: row for row in map(json.loads, lines)}

    def results(self, **wanted: object) -> list[Row]:
        """The rows that have these values, for a table or a plot."""
        made = self.rows().values()
        rows = [row for row in made if wanted.items() <= row.items()]
        if not rows or len(made) < self.size:
            raise NotMeasured(self.name)
        return rows

    @contextmanager
    def editing(self) -> Iterator[dict[str, Row]]:
        """The rows, to be changed in place. They are written whole or not at all."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_suffix(".lock")):
            yield (rows := self.rows())
            part = self.path.with_suffix(".part")
            part.write_text("".join(json.dumps(rows[key]) + "\n" for key in sorted(rows)))
            part.replace(self.path)


def grid(name: str, work: Callable[..., Result], timed: bool = False, **axes: Iterable) -> Series:
    """A run of `work` for each combination of its keywords. A row has them beside its result."""
    settings = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    runs = [Run(" ".join(map(str, each.values())), partial(_with, work, each)) for each in settings]
    return Series(name, runs.copy, module=work.__module__, timed=timed, size=len(runs))


def _with(work: Callable[..., Result], settings: dict[str, Any]) -> Result:
    return settings | work(**settings)


def rounded(value: Any) -> Any:
    """As plain JSON, with every real cut to seven digits."""
    return json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.7g}"))
