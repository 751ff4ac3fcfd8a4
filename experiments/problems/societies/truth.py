"""The true value of a design in a society, by a plain loop that shares no engine."""

from copy import deepcopy
from random import Random
from statistics import fmean

from experiments.problems.problem import REPLICATIONS
from experiments.problems.societies.cases import SCRIPTS, Case, Values


def evaluate(case: Case, design: Values, seed: int, outcome: str = "value") -> float:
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
        values.append(state[outcome])
    return fmean(values[case.rounds // 4 :])


def true_value(case: Case, design: Values, outcome: str = "value") -> float:
    return fmean(evaluate(case, design, seed, outcome) for seed in range(REPLICATIONS))
