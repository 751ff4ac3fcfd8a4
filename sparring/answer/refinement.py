"""The best designs by the model, which usually lie between those that were run.

Each of some directions from the reference point has a design of its own, which the maximiser pushes
along it as far as the limits allow. One objective has one direction.
"""

import math
from dataclasses import replace

import torch
from botorch.utils.sampling import sample_simplex
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.candidates import SAME, CandidateFilter
from sparring.algorithms.maximise import WIDEST, Box, Effort, maximise
from sparring.algorithms.modelling import low_fidelity
from sparring.algorithms.protocol import Problem
from sparring.answer.assessment import Assessment
from sparring.models.choice import SURE, balanced, front, members, reference_point, span, standing
from sparring.models.estimates import Estimates
from sparring.models.gp.subset import take

RADIUS = 0.15
"""How far beyond the best tried designs the model is trusted, on the unit cube, with no limit."""
DIRECTIONS = 16
"""For each objective, if there are several."""
EFFORT = Effort(anywhere=96, nearby=160, generations=20, brood=128, finest=0.005, leaders=3)
UNSAFE = -1e9


def model_optimum(problem: Problem, archive: Archive, rng: torch.Generator) -> Tensor:
    """`runs × d`: the best safe design by the model, or else the likeliest to be safe."""
    return optimum(Assessment(problem, archive), rng)


def optimum(assessment: Assessment, rng: torch.Generator) -> Tensor:
    """As `model_optimum`, from a model that may be fitted already."""
    leaders = _leaders(assessment, rng, caution=0)
    return balanced(leaders, front(assessment.problem.goals, leaders)).designs[:, 0]


def refined(assessment: Assessment) -> Estimates:
    """The designs that were tried, and after them the safe ones that the model prefers.

    These have no runs to bear them out, so each objective is read one standard error worse.
    """
    known, space = assessment.known, assessment.problem.space
    leaders = _leaders(assessment, space.generator(0), caution=1)
    new = torch.cdist(leaders.designs, known.designs, p=torch.inf).amin(2) > SAME
    return known + leaders.only(new & (leaders.chance >= SURE))


def _leaders(assessment: Assessment, rng: torch.Generator, caution: float) -> Estimates:
    """The safe design that is furthest along each direction. One that may fail is not usable."""
    problem, model, known = assessment.problem, assessment.model, assessment.known
    goals, space = problem.goals, problem.space
    if low := low_fidelity(problem, assessment.archive):  # The model knows those designs too.
        known += model.at(low.rows.x.to(space.dtype).expand(assessment.archive.runs, -1, -1))
    risk = CandidateFilter(space, assessment.tame, goals, problem.fit_settings).risk()
    places, directions = standing(goals, known), _directions(len(goals.objectives)).to(known.losses)
    reference = reference_point(goals, known.losses, places < 1)
    extent = (reference - span(known.losses, places < 1)[0]).abs()
    extent = extent.where(known.losses.std(1, correction=0, keepdim=True) > 0, 0)

    def reach(designs: Tensor) -> Tensor:
        found = model.at(designs)
        gains = ((reference - found.losses - caution * found.errors) / extent)[:, :, None]
        gains = gains.clamp_min(UNSAFE / 10).where(extent[:, None] > 0, torch.nan)
        along = (gains / directions).nan_to_num(-UNSAFE).amin(3) + 1e-3 * gains.nansum(3)
        shortfall = ((math.log(SURE) - found.log_chance).relu() + 1e3 * risk(designs))[..., None]
        return along.clamp_min(UNSAFE).where(shortfall == 0, UNSAFE * (1 + shortfall))

    starts = space.project(take(known.designs, members(places < 2, places.shape[1])))
    box = Box.around(space, starts, WIDEST if goals.limits else RADIUS)
    best = maximise(reach, space, starts, EFFORT, rng, box)[:, : len(directions)]
    return replace(model.at(best), usable=risk(best) == 0)


def _directions(count: int) -> Tensor:
    """`j × count` on the simplex, its corners among them."""
    if count == 1:
        return torch.ones(1, 1)
    spread = sample_simplex(count, DIRECTIONS * count - count, qmc=True, seed=0)
    return torch.cat([torch.eye(count), spread]).clamp_min(1e-3)
