"""The search among free rollouts.

Each rollout has its own draw of the surrogates from their posterior. So their model estimates what
is expected over all that is not known of the agents, and a design that is good only if they behave
in one way does not look good.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import fit_model
from sparring.algorithms.optima import optima, rivals
from sparring.algorithms.protocol import Problem
from sparring.models.choice import LIKELY
from sparring.models.observations import Observations

GENERATIONS = 3


def search(
    problem: Problem, evaluate: Callable[[Tensor], Tensor], size: int, seed: int
) -> Observations:
    """Spend `size` rollouts: some over the whole space, and the rest on those that may be best.

    `evaluate` goes from `m × d` designs to the outcomes `m × (1 + k)` of a rollout of each.
    """
    space, hasty = problem.space, replace(problem, thorough=False)
    rng, brood = space.generator(seed), max(size // GENERATIONS, 1)
    rows = Observations(x := space.sobol(brood, seed), evaluate(x))
    for _ in range(GENERATIONS - 1):
        model = fit_model(hasty, Archive.after(rows, runs=1))
        x = rivals(model, optima(model, rows.x, rng, LIKELY), brood, rng)
        rows = Observations(torch.cat([rows.x, x]), torch.cat([rows.outcomes, evaluate(x)]))
    return rows
