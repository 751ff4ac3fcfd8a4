"""The best designs by the model, which usually lie between those that were run."""

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.candidates import SAME, CandidateFilter
from sparring.algorithms.maximise import WIDEST, Box, Effort, maximise
from sparring.algorithms.modelling import low_fidelity
from sparring.algorithms.optima import merit_along
from sparring.algorithms.protocol import Problem
from sparring.answer.assessment import Assessment
from sparring.models.choice import SURE, balanced, front, members, standing
from sparring.models.estimates import Estimates
from sparring.models.gp.subset import take

RADIUS = 0.15
"""How far beyond the best tried designs the model is trusted, on the unit cube, with no limit."""
POINTS = 16
"""The points of a front that are searched for, for each of several objectives."""
EFFORT = Effort(anywhere=96, nearby=160, generations=20, brood=128, finest=0.005, leaders=3)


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
    """The best safe design for each point of the front. One that may fail is not usable."""
    problem, model, known = assessment.problem, assessment.model, assessment.known
    goals, space = problem.goals, problem.space
    if low := low_fidelity(problem, assessment.archive):  # The model knows those designs too.
        known += model.at(low.rows.x.to(space.dtype).expand(assessment.archive.runs, -1, -1))
    risk = CandidateFilter(space, assessment.tame, goals, problem.fit_settings).risk()
    places, points = standing(goals, known), POINTS * len(goals.objectives)
    first = known.only(places < 1)
    merit = merit_along(model, first, points, SURE, lambda x: risk(x) == 0, caution)
    starts = space.project(take(known.designs, members(places < 2, places.shape[1])))
    box = Box.around(space, starts, WIDEST if goals.limits else RADIUS)
    found = maximise(merit, space, starts, EFFORT, rng, box)
    best = found[:, : found.shape[1] // EFFORT.leaders]
    return model.at(best).only(risk(best) == 0)
