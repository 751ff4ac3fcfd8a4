"""What a skeleton, reported internals and `equals` are worth, and what a wrong skeleton costs."""

import random
from dataclasses import replace

from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from experiments.harness.statistics import mean_and_error
from experiments.problems.graphs import NETWORKS
from experiments.problems.problem import Design, Outcomes, Search
from sparring import optimize

ARMS = {
    "equals": "reported, with `equals`",
    "reported": "internals reported",
    "hidden": "hidden",
    "wrong": "reported, wrong skeleton",
}
EQUALS = {
    "stations": "s0 + s1 + s2 + s3 + s4 + s5",
    "line": "100 - s5",
    "tree": "s4 * s5",
    "shared": "s0 + s1 + s2 + s3 + s4 + max(s0, s1, s2, s3, s4)",
}
"""Each system's cost, but for a noise of its own whose mean is 0."""
TITLES = {
    "stations": "a sum of six stations",
    "line": "a line of six stations",
    "tree": "a tree (set aside)",
    "shared": "shared inputs (set aside)",
}


def one_run(seed: int, graph: str, arm: str) -> Result:
    """A wrong skeleton gives each internal two inputs that do not cause it."""
    system, skeleton = NETWORKS[graph].problem, NETWORKS[graph].skeleton

    reported = {"hidden": ["cost"], "equals": [*skeleton]}.get(arm, ["cost", *skeleton])

    def simulate(design: Design, seed: int) -> Outcomes:
        outcomes = system.simulate(design, seed)
        return {name: outcomes[name] for name in reported}

    if arm == "wrong":
        rng = random.Random(seed)
        skeleton = {
            name: rng.sample([each for each in system.inputs if each not in causes], 2)
            for name, causes in skeleton.items()
        }
    internals = {name: {"depends_on": causes} for name, causes in skeleton.items()}
    search = Search(replace(system, simulate=simulate), budget=60, rows=40, seed=seed)
    keywords = search.keywords() | {"internals": internals}
    if arm == "equals":
        keywords["objective"] |= {"equals": EQUALS[graph]}
    return {"regret": system.regret(system.truth(optimize(**keywords, schedule="bo").design))}


SERIES = [RUNS := grid("internals", one_run, seed=range(3), graph=NETWORKS, arm=ARMS)]


def regrets() -> str:
    def cell(graph: str, arm: str) -> str:
        return mean_and_error(row["regret"] for row in RUNS.results(graph=graph, arm=arm))

    rows = [[title, *(cell(graph, arm) for arm in ARMS)] for graph, title in TITLES.items()]
    return table(["regret", *ARMS.values()], rows)


BLOCKS = {"internals": regrets}
