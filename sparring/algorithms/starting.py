"""The design from which a local search sets out."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.memory import Memory
from sparring.algorithms.modelling import fit_model, low_fidelity, tried
from sparring.algorithms.optima import optima
from sparring.algorithms.protocol import Problem
from sparring.algorithms.trajectories import DriftMonitor
from sparring.models.choice import FEASIBLE, balanced, standing

FORGETFUL = 1.5
"""The longest memory, in rounds, at which a few rounds show what a design is worth."""


def starting_design(problem: Problem, archive: Archive) -> Tensor:
    """The best design so far, by evaluations or else by bare rounds; or the middle of the space."""
    space = problem.space
    if archive.iterates[-1:] == [len(archive) - 1]:
        return archive.x[:, -1]
    if len(archive):
        known = tried(fit_model(problem, archive), archive)
        return space.project(_lowest(known.designs, standing(problem.goals, known)))
    # Where a chain remembers, the best few rounds are those that left their cost to later ones.
    unsettled = DriftMonitor(problem.rounds, archive).unsettled
    if archive.results and not unsettled and Memory.of(archive).rounds <= FORGETFUL:
        return space.project(best_design(archive.results))
    return space.middle(archive.runs)


def first_design(problem: Problem, archive: Archive, rng: torch.Generator) -> Tensor:
    """`runs × d`, with no evaluation: the best safe one by low-fidelity rows, or the middle."""
    space = problem.space
    if not (low := low_fidelity(problem, archive)):
        return space.middle(archive.runs)
    model = fit_model(problem, replace(archive, x=archive.x[:1], outcomes=archive.outcomes[:1]))
    safe = optima(model, space.project(low.rows.x.to(space.dtype)), rng, FEASIBLE)
    return balanced(safe, safe.usable).designs[0].expand(archive.runs, -1)


def best_design(results: Sequence[QueryResult]) -> Tensor:
    """`runs × d`: that of the result with the lowest loss."""
    designs = torch.stack([result.query.design for result in results], dim=1)
    return _lowest(designs, torch.stack([result.loss for result in results], dim=1))


def _lowest(designs: Tensor, losses: Tensor) -> Tensor:
    return designs[torch.arange(len(designs)), losses.nan_to_num(torch.inf).argmin(dim=1)]
