"""From a model of the goals to the design to recommend, and to those that could rival it.

Everything here is of a single run.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sparring.algorithms.archive import NEAR, Archive, QueryResult
from sparring.algorithms.modelling import fit_model, low_fidelity
from sparring.algorithms.optima import expected_gain, optima, rivals
from sparring.algorithms.protocol import Problem, Shortlist
from sparring.algorithms.starting import best_design
from sparring.models.choice import FEASIBLE, LIKELY, SURE, balanced
from sparring.study.space.cube import Space

CANDIDATES = 16
SUPPORT = 4
"""The real rounds that must have come near a design before it is recommended, unless few have
been played."""
APART = 0.04
"""The least distance between candidates. Agents can respond only to designs that differ."""


def shortlist(problem: Problem, archive: Archive, seed: int) -> Shortlist:
    """By the model of the archive. With too little for one, the candidates fill the space."""
    space, rng = problem.space, problem.space.generator(seed)
    if not (low := low_fidelity(problem, archive)):
        best = space.project(best_design(archive.results))[0]
        return Shortlist(best, space.sobol(CANDIDATES, seed))
    model, played = fit_model(problem, archive), played_designs(archive.results)
    starts = space.project(torch.cat([low.rows.x, played.unique(dim=0)]))
    enough = min(max(len(played) // 16, 1), SUPPORT, int(support(space, starts, played).max()))
    tested = optima(model, starts, rng, SURE, lambda x: support(space, x, played) >= enough)
    safe, likely = (optima(model, starts, rng, chance) for chance in (SURE, LIKELY))
    chosen, pool = balanced(safe, safe.usable).designs[0], rivals(model, likely, 256, rng)
    while len(chosen) < CANDIDATES:
        pool = pool[_distances(space, pool, chosen[-1:])[:, 0] >= APART]
        chosen = torch.cat([chosen, pool[:1] if len(pool) else chosen[len(chosen) // 2][None]])
    return Shortlist(balanced(tested, tested.usable).designs[0, 0], chosen, archive.low_fidelity)


def gain_left(problem: Problem, archive: Archive, earlier: int, seed: int) -> float:
    """What the surrogates now say may be gained on the optima that they found with less spent.

    Their present optima would look better than they are: a model knows too little of its errors,
    but its last change of mind shows them.
    """
    assert problem.surrogates
    models, rng = [], problem.space.generator(seed)
    for spent in earlier, archive.spent:
        rollouts = problem.surrogates(replace(archive, spent=spent), False).rollouts
        if not low_fidelity(problem, known := replace(archive, low_fidelity=rollouts)):
            return math.inf
        models.append(fit_model(problem, known))
    starts = problem.space.project(played_designs(archive.results).unique(dim=0))
    best = models[1].at(optima(models[0], starts, rng, SURE).designs)
    best = best.take((best.chance[0] >= FEASIBLE).nonzero().T)
    return expected_gain(models[1], best, rng) if best.usable.any() else math.inf


def played_designs(results: Sequence[QueryResult]) -> Tensor:
    """`rounds × d`: the design of each round that succeeded."""
    held = (each.query.design.expand(int(each.losses.isfinite().sum()), -1) for each in results)
    return torch.cat([*held])


def support(space: Space, designs: Tensor, played: Tensor) -> Tensor:
    """How many real rounds came near each of `… × m × d` designs."""
    return (_distances(space, designs, played) < NEAR).sum(dim=-1)


def _distances(space: Space, designs: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(space.features(designs), space.features(others)) / space.d**0.5
