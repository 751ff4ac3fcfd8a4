"""The design at which the model's mean is lowest. It usually lies between those that were run."""

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.bayesian.maximise import maximise
from sparring.algorithms.bayesian.settings import TrustRegionSettings
from sparring.algorithms.bayesian.trust import trust_region
from sparring.algorithms.candidates import CandidateFilter
from sparring.algorithms.protocol import Problem
from sparring.answer.ranking import rank
from sparring.models.gp.subset import take

SETTINGS = TrustRegionSettings(reach=0.15)


def model_optimum(problem: Problem, archive: Archive, rng: torch.Generator) -> Tensor:
    """`runs × d`, near the best ranked design. It may be the answer only once it has been run."""
    space, ranking = problem.space, rank(problem, archive)
    best = space.project(take(archive.x, ranking.mean.argmin(1, keepdim=True)))
    model = ranking.model
    assert model, "the archive is empty"
    safety = CandidateFilter(space, archive, problem.thorough)
    lowness = safety.penalised(lambda x: -model.posterior.mean(space.features(x)))
    box = trust_region(space, best, SETTINGS)
    return maximise(lowness, space, best, SETTINGS.descent, rng, box)[:, 0]
