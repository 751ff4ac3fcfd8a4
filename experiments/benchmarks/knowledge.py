"""How much a first guess and equations lower regret, and how little wrong ones cost.

Each run is the real search by the default algorithm, with no race.
"""

from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from experiments.harness.statistics import regret_ratio
from experiments.problems.instances import SYSTEMS
from experiments.problems.knowledge import PROBLEMS, knowledge_of, mirrored
from experiments.problems.problem import Search
from experiments.problems.simulators import SIMULATORS
from sparring import optimize

ARMS = {
    "none": "no knowledge",
    "right": "a guess and equations",
    "short": "the same, with a budget of 20",
    "wrong": "wrong knowledge, with every input mirrored",
}


def one_run(seed: int, problem: str, arm: str) -> Result:
    system = SIMULATORS[problem]
    search = Search(system, budget=20 if arm == "short" else 60, rows=40, seed=seed)
    known = {} if arm == "none" else knowledge_of(problem)
    known = mirrored(known, system.inputs) if arm == "wrong" else known
    result = optimize(**search.keywords(), **known, schedule="bo" if known else "bo-trust")
    return {"regret": system.regret(system.truth(result.design))}


SERIES = [RUNS := grid("knowledge", one_run, seed=range(3), problem=PROBLEMS, arm=ARMS)]


def ratios() -> str:
    plain = {(row["problem"], row["seed"]): row["regret"] for row in RUNS.results(arm="none")}
    unseen = {name for names in SYSTEMS["test"].values() for name in names}
    rows = []
    for arm, title in [*ARMS.items()][1:]:
        pairs = [
            (row["problem"], row["regret"], plain[key])
            for row in RUNS.results(arm=arm)
            if (key := (row["problem"], row["seed"])) in plain
        ]
        rows.append([title, regret_ratio(pairs), regret_ratio(p for p in pairs if p[0] in unseen)])
    return table(
        ["regret ÷ that with no knowledge", "all ten problems", "the four set aside"], rows
    )


BLOCKS = {"knowledge": ratios}
