"""An algorithm's regret on the families of `families.py`, for choosing its constants.

Runs are batched at a race's effort, so a pass takes about a minute. The last evaluation is the
model's optimum, as in a real run. Between two settings, a difference under 8% overall is noise.
"""

from collections.abc import Iterator
from statistics import geometric_mean

import torch
from families import FAMILIES, Members
from harness import parser, show, silence, table
from peers import LEAST_REGRET
from rich.table import Table
from testbed import HISTORY

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import ALGORITHMS
from sparring.algorithms.selection.recommendation import recommend
from sparring.algorithms.selection.refinement import model_optimum
from sparring.schedules.loop import Loop

SEARCHED = 55
"""About what a budget of 60 leaves for the search."""


def mean_regret(members: Members, algorithm: str, rows: int, seed: int) -> float:
    space, rng = members.space, members.space.generator(seed)
    x = space.sample((members.runs, rows), rng)
    archive = Archive(x, members.simulate(x, rng), torch.zeros(members.runs, rows, 0))
    loop = Loop(Problem(space), archive, seed)

    def evaluated(query: Query) -> QueryResult:
        y = members.simulate(query.design[:, None], rng)
        return QueryResult.of(query, y, y[:, :0], y[:, :0])

    loop.begin(ALGORITHMS[algorithm])
    while queries := loop.ask(SEARCHED):
        loop.tell([*map(evaluated, queries)])
    loop.finish()
    archive.add(evaluated(Query(model_optimum(loop.problem, archive, rng))))
    return float(members.regret(recommend(loop.problem, archive)[:, None]).mean())


def tables(regrets: dict[str, list[float]]) -> Iterator[Table]:
    columns = zip(*regrets.values(), strict=True)
    overall = [geometric_mean(max(each, LEAST_REGRET) for each in column) for column in columns]
    rows = [[name, *row] for name, row in (regrets | {"geometric mean": overall}).items()]
    yield table("Mean regret", ["family", f"{HISTORY} rows of history", "none"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--algorithm", choices=ALGORITHMS, default="bo-trust")
    options.add_argument("--families", nargs="+", choices=FAMILIES, default=[*FAMILIES])
    options.add_argument("--runs", type=int, default=24)
    options.add_argument("--seed", type=int, default=0)
    flags = options.parse_args()
    silence()
    found = {}
    for name in flags.families:
        batch = Members(FAMILIES[name], flags.runs, flags.seed)
        found[name] = [mean_regret(batch, flags.algorithm, n, flags.seed) for n in (HISTORY, 0)]
    show(found, flags.json, tables)
