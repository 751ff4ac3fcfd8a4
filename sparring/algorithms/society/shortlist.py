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
from sparring.models.choice import LIKELY, SURE, balanced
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
    safe = optima(model, starts, rng, SURE, lambda x: support(space, x, played) >= enough)
    likely = optima(model, starts, rng, LIKELY)
    chosen, pool = balanced(likely, likely.usable).designs[0], rivals(model, likely, 256, rng)
    while len(chosen) < CANDIDATES:
        pool = pool[_distances(space, pool, chosen[-1:])[:, 0] >= APART]
        chosen = torch.cat([chosen, pool[:1] if len(pool) else chosen[len(chosen) // 2][None]])
    return Shortlist(balanced(safe, safe.usable).designs[0, 0], chosen, archive.low_fidelity)


def gain_left(problem: Problem, archive: Archive, seed: int) -> float:
    """What the model of the surrogates' rollouts says may yet be gained on its safe optima."""
    assert problem.surrogates
    archive = replace(archive, low_fidelity=problem.surrogates(archive, False).rollouts)
    if not (low := low_fidelity(problem, archive)):
        return math.inf
    model, rng = fit_model(problem, archive), problem.space.generator(seed)
    safe = optima(model, problem.space.project(low.rows.x), rng, SURE)
    return expected_gain(model, safe, rng) if (safe.chance >= SURE).all() else math.inf


def played_designs(results: Sequence[QueryResult]) -> Tensor:
    """`rounds × d`: the design of each round that succeeded."""
    held = (each.query.design.expand(int(each.losses.isfinite().sum()), -1) for each in results)
    return torch.cat([*held])


def support(space: Space, designs: Tensor, played: Tensor) -> Tensor:
    """How many real rounds came near each of `… × m × d` designs."""
    return (_distances(space, designs, played) < NEAR).sum(dim=-1)


def _distances(space: Space, designs: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(space.features(designs), space.features(others)) / space.d**0.5
