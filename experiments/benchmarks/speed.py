"""The CPU time of a search and of the stages before it, beside the release's."""

import random
import time
from collections.abc import Iterator
from functools import partial

import sparring
from experiments.benchmarks.comparison.runs import RELEASE
from experiments.harness.documents import table
from experiments.harness.series import Result, Run, Series
from experiments.problems.problem import Design, Outcomes, Problem, Search, box

SEARCHES = {"plain": "bo-trust", "limited": "bo-outcomes"}
"""The default's names in the release, which it still answers to."""
BUDGETS = 30, 300, 100, 1000


def _simulate(design: Design, seed: int) -> Outcomes:
    rng, x = random.Random(seed), [*design.values()]
    value = sum((each - 0.3) ** 2 for each in x)
    return {"value": rng.gauss(value, 0.05), "wait": rng.gauss(1 - x[0], 0.02)}


def _seconds(kind: str, budget: int, rows: int, schedule: str | None) -> float:
    limits = {"wait": 0.5} if kind == "limited" else {}
    problem = Problem(inputs=box(6, 0, 1), simulate=_simulate, limits=limits)
    keywords, started = Search(problem, budget, rows, seed=0).keywords(), time.process_time()
    sparring.optimize(**keywords, schedule=schedule)
    return time.process_time() - started


def stages(kind: str) -> Result:
    """A first short run pays for the imports. A whole run less its search is the other stages."""
    _seconds(kind, 12, 10, None)
    search, whole = (_seconds(kind, 60, 40, each) for each in (SEARCHES[kind], None))
    return {f"the search, {kind}": search, f"replicas and the race, {kind}": whole - search}


def budgets() -> Result:
    _seconds("plain", 12, 0, SEARCHES["plain"])
    return {f"a budget of {n}": _seconds("plain", n, 0, SEARCHES["plain"]) for n in BUDGETS}


def _runs() -> Iterator[Run]:
    yield from (Run(kind, partial(stages, kind)) for kind in SEARCHES)
    yield Run("with no history", budgets)


SERIES = [
    Series("speed/sparring", _runs, module=__name__, timed=True, size=3),
    Series("speed/release", _runs, commit=RELEASE, timed=True, size=3),
]


def times() -> str:
    def column(series: Series) -> dict[str, float]:
        found = {k: v for row in series.results() for k, v in row.items() if " " in k}
        for small in BUDGETS[::2]:
            few, many = (found[f"a budget of {n}"] for n in (small, 10 * small))
            found[f"{10 * small} ÷ {small}"] = many / few
        return found

    ours, theirs = map(column, SERIES)
    rows = ([name, f"{ours[name]:.1f}", f"{theirs[name]:.1f}"] for name in ours)
    return table(["CPU seconds", "sparring", "the last release"], rows)


BLOCKS = {"speed": times}
