from dataclasses import replace

import pytest
import torch
from botorch.acquisition import analytic
from torch.testing import assert_close

from sparring.algorithms.bayesian.acquisitions import LEAST_GAIN, acquisition
from sparring.algorithms.bayesian.knowledge_gradient import expected_fall
from sparring.algorithms.bayesian.situation import Situation
from sparring.algorithms.maximise import Box
from sparring.algorithms.modelling import Modeller, ModelSettings
from sparring.models.gp.kernel import Hyperprior
from tests.algorithms.driving import archive_of, bowl, cube
from tests.replicas.systems import normal, rng, uniform

PROBLEM, X, POINTS = cube(2, thorough=True), uniform(1, 12, 2), uniform(1, 9, 2, seed=4)


@pytest.fixture(scope="module")
def now():
    """On a model with no warp, whose levels are the losses, standardised."""
    archive = archive_of(X, bowl(X) + 0.1 * normal(1, 12))
    model = Modeller(PROBLEM, archive, ModelSettings(hyperprior=Hyperprior(bends=(1e-9,)))).model()
    best, box = X[:, bowl(X)[0].argmin(0, keepdim=True)], Box.around(PROBLEM.space, X, 1)
    return Situation(
        model, best, best, X[:, :1, :1], box, lambda x: 0 * x[..., 0], 1, 0.25, True, rng()
    )


def in_losses(now, levels):
    return now.model.objectives[0].scaling.restore(levels[0], levels[0])[0].item()


def test_expected_improvement_is_botorchs(now):
    best = in_losses(now, now.reached - now.noise)
    theirs = analytic.LogExpectedImprovement(now.model, best, maximize=False)(POINTS[0, :, None])
    unit = in_losses(now, now.noise**0) - in_losses(now, 0 * now.noise)
    ours = unit * acquisition("ei")(now)(POINTS)[0].exp()
    assert_close(ours, theirs.exp(), rtol=1e-4, atol=1e-9)
    assert ours.max() > 1e-4


def test_probability_of_improvement_is_botorchs(now):
    best = in_losses(now, now.reached - now.noise - LEAST_GAIN)
    theirs = analytic.LogProbabilityOfImprovement(now.model, best, maximize=False)
    assert_close(acquisition("pi")(now)(POINTS)[0], theirs(POINTS[0, :, None]), rtol=1e-4, atol=0)


@pytest.mark.parametrize("text", ["ucb", "mean - 8 * progress * sd", "(mean - 2 * sd - best) / 9"])
def test_a_confidence_bound_ranks_designs_as_botorchs_does(now, text):
    theirs = analytic.UpperConfidenceBound(now.model, beta=4, maximize=False)(POINTS[0, :, None])
    assert acquisition(text)(now)(POINTS)[0].argsort().equal(theirs.argsort())


def test_thompson_sampling_picks_a_design_as_often_as_it_is_the_best(now):
    draws = now.model.posterior(POINTS[0]).rsample(torch.Size([20_000]))[..., 0]
    chances = draws.argmin(1).bincount(minlength=9) / len(draws)
    hasty = replace(now, thorough=False)
    picks = torch.stack([acquisition("thompson")(hasty)(POINTS).argmax() for _ in range(150)])
    assert chances.max() < 0.8
    assert_close(picks.bincount(minlength=9) / len(picks), chances, rtol=0, atol=0.12)


def test_the_knowledge_gradient_is_what_a_result_gains_on_average(now):
    [process] = now.model.objectives
    joint = process.joint(POINTS[0])
    draws = joint.mean + normal(200_000, 9) @ torch.linalg.cholesky(joint.covariance_matrix).T
    results = draws[:, 8] + process.noise.sqrt().item() * normal(len(draws), seed=2)
    regressors = torch.stack([torch.ones_like(results), results], dim=1)
    means = regressors @ torch.linalg.lstsq(regressors, draws).solution
    leads = (means[:, :1] - means).relu()
    expected = leads[:, 1:3].amax(1) + leads[:, 3:5].amax(1) + leads[:, 5:].amax(1)

    moves = POINTS[:, 1:5].unflatten(1, (2, 2))
    gain = expected_fall(process, POINTS[:, :1], POINTS[:, 5:8], moves)
    assert gain(POINTS[:, 8:]).item() == pytest.approx(expected.mean().item(), rel=0.1)
