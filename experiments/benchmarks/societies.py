"""Surrogate agents against other algorithms, on six societies that a scripted server plays.

None of this is a finding about language models.
"""

from operator import ge, le
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.harness.documents import table
from experiments.harness.series import Result, grid
from experiments.harness.statistics import count, covers, mean_and_error, regret_ratio
from experiments.problems.societies.cases import CASES
from experiments.problems.societies.server import answer_in_process, serving, write_study
from experiments.problems.societies.truth import true_value
from sparring.study.reader import load_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

BUDGET = 200
SURROGATES, *RIVALS = ALGORITHMS = "surrogates", "otl-lookahead", "bo-trust"
RELATIONS = {"<=": le, ">=": ge}


def one_run(seed: int, society: str, algorithm: str = SURROGATES, limited: bool = False) -> Result:
    case, script = CASES[society], serving if algorithm == SURROGATES else answer_in_process
    with TemporaryDirectory() as folder, script() as url:
        study = load_study(write_study(Path(folder), society, BUDGET, url, limited=limited))
        with open_driver(Job(study, seed=seed)) as driver:
            answer = driver.run(algorithm)
    value = true_value(case, answer.design)
    regret = (case.best - value) / (case.best - case.median)
    result = {"regret": regret, "value": value, "interval": answer.interval}
    if limited and case.limit:
        outcome, relation, bound = case.limit
        met = RELATIONS[relation](true_value(case, answer.design, outcome), bound)
        result |= {"met": met, "feasible": answer.feasible}
    return result


WITH_LIMITS = [name for name, case in CASES.items() if case.limit]
"""The households take as long as all the others together, so they have none."""
SERIES = [
    RUNS := grid("societies", one_run, seed=range(2), society=CASES, algorithm=ALGORITHMS),
    LIMITED := grid(
        "limited-societies", one_run, seed=range(2), society=WITH_LIMITS, limited=[True]
    ),
]


def regrets() -> str:
    arms = {f"`{each}`": RUNS.results(algorithm=each) for each in ALGORITHMS}
    arms[f"`{SURROGATES}`, with a limit"] = limited = LIMITED.results()
    ours = {(row["society"], row["seed"]): row["regret"] for row in arms[f"`{SURROGATES}`"]}

    def cell(society: str, runs: list[Result]) -> str:
        found = [row["regret"] for row in runs if row["society"] == society]
        return mean_and_error(found, digits=2) if found else ""

    def ratio(runs: list[Result]) -> object:
        return regret_ratio(
            (row["society"], ours[key], row["regret"])
            for row in runs
            if (key := (row["society"], row["seed"])) in ours
        )

    rows = [
        [name + " (set aside)" * case.set_aside, *(cell(name, runs) for runs in arms.values())]
        for name, case in CASES.items()
    ]
    rows.append([f"`{SURROGATES}` ÷ it", "", *map(ratio, [*arms.values()][1:])])
    rows.append(["95% intervals that held", *(count(map(covers, runs)) for runs in arms.values())])
    for label, key in ("answers within the limit", "met"), ("answers called feasible", "feasible"):
        rows.append([label, *[""] * len(ALGORITHMS), count(row[key] for row in limited)])
    return table(["regret", *arms], rows)


BLOCKS = {"societies": regrets}
