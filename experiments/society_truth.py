"""The true value of a design in a benchmark's society, by a plain loop that shares no engine.

Run as a script, it searches for each society's best and median values.
"""

import warnings
from copy import deepcopy
from random import Random
from statistics import fmean, median

import numpy as np
from harness import parser, show, table
from society_cases import CASES, SCRIPTS, Case, Values

REPLICATIONS = 200


def evaluate(case: Case, design: Values, seed: int) -> float:
    """The mean of an evaluation's rounds, after the first quarter."""
    society, values = case.society, []
    state = deepcopy(dict(society.start)) | {agent.name: {} for agent in society.agents}
    for at in range(case.rounds):
        rng = Random(seed * 1000 + at)
        pasts = {agent.name: agent.remembers(state) for agent in society.agents}
        for stage in society.order:
            if callable(stage):
                stage(state, design, rng)
                continue
            for agent in stage if isinstance(stage, list) else [stage]:
                view = {**agent.attributes, **design, **pasts[agent.name], **agent.sees(state)}
                state[agent.name] |= SCRIPTS[agent.role](view, rng)
        values.append(state["value"])
    return fmean(values[case.rounds // 4 :])


def true_value(case: Case, design: Values, replications: int = REPLICATIONS) -> float:
    return fmean(evaluate(case, design, seed) for seed in range(replications))


def regret(case: Case, design: Values) -> float:
    """0 at the reference optimum, and 1 at the median design."""
    return (case.best - true_value(case, design)) / (case.best - case.median)


def references(case: Case) -> Values:
    """The median of 200 random designs, and where CMA-ES ends from the best of them."""
    with warnings.catch_warnings(action="ignore"):
        import cma

    def design(point: np.ndarray) -> Values:
        values = {}
        for (name, box), share in zip(case.inputs.items(), point.clip(0, 1).tolist(), strict=True):
            value = box["low"] + share * (box["high"] - box["low"])
            values[name] = round(value) if box.get("integer") else value
        return values

    points = np.random.default_rng(0).random((200, len(case.inputs)))
    values = [true_value(case, design(point), 3) for point in points]
    options = {"popsize": 12, "seed": 1, "verbose": -9, "bounds": [0, 1]}
    strategy = cma.CMAEvolutionStrategy(points[np.argmax(values)], 0.12, options)
    for generation in range(16):
        asked, seeds = strategy.ask(), range(500 + 12 * generation, 512 + 12 * generation)
        strategy.tell(asked, [-fmean(evaluate(case, design(x), s) for s in seeds) for x in asked])
    best = design(strategy.result.xfavorite)
    return {"best": true_value(case, best), "median": median(values), "design": best}


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("societies", nargs="*", default=[*CASES])
    arguments = options.parse_args()
    found = {name: references(CASES[name]) for name in arguments.societies}
    rows = [(name, *row.values()) for name, row in found.items()]
    columns = ["", "best", "median", "at"]
    show(found, arguments.json, lambda _: [table("References", columns, rows)])
