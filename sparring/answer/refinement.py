"""The design at which the model's mean is lowest. It usually lies between those that were run."""

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.bayesian.situation import PENALTY
from sparring.algorithms.candidates import CandidateFilter
from sparring.algorithms.maximise import THOROUGH, Box, maximise
from sparring.algorithms.protocol import Problem
from sparring.answer.ranking import rank
from sparring.models.gp.subset import take

RADIUS = 0.15


def model_optimum(problem: Problem, archive: Archive, rng: torch.Generator) -> Tensor:
    """`runs × d`, near the best ranked design. It may be the answer only once it has been run."""
    space, ranking = problem.space, rank(problem, archive)
    best = space.project(take(archive.x, ranking.mean.argmin(1, keepdim=True)))
    model = ranking.model
    assert model, "the archive is empty"
    risk = CandidateFilter(space, archive, problem.goals, problem.fit_settings).risk()

    def lowness(x: Tensor) -> Tensor:
        return -model.posterior.mean(space.features(x)) - PENALTY * risk(x)

    return maximise(lowness, space, best, THOROUGH, rng, Box.around(space, best, RADIUS))[:, 0]
