import pytest
import torch

from sparring.models.gp.kernel import Kernel
from sparring.models.gp.lookahead import KnowledgeGradient, challenge
from sparring.models.gp.posterior import Posterior

RNG = torch.Generator().manual_seed(0)
X, POINTS = (torch.rand(1, n, 2, generator=RNG, dtype=torch.float64) for n in (8, 9))
KERNEL = Kernel.typical(X, noise=0.2)
POSTERIOR = Posterior.of(KERNEL, X, (X - 0.4).square().sum(2))


def joint_draws(count):
    """Of the function at the points, from the textbook's equations."""
    noisy = KERNEL(X, X)[0] + 0.2 * torch.eye(8)
    cross = KERNEL(X, POINTS)[0]
    covariance = KERNEL(POINTS, POINTS)[0] - cross.T @ torch.linalg.solve(noisy, cross)
    normal = torch.randn(count, 9, generator=RNG, dtype=torch.float64)
    return POSTERIOR.predict(POINTS)[0] + normal @ torch.linalg.cholesky(covariance).T


def test_the_knowledge_gradient_is_what_a_result_gains_on_average():
    draws = joint_draws(200_000)
    results = draws[:, 8] + 0.2**0.5 * torch.randn(len(draws), generator=RNG)
    regressors = torch.stack([torch.ones_like(results), results], dim=1)
    means = regressors @ torch.linalg.lstsq(regressors, draws).solution
    leads = (means[:, :1] - means).relu()
    expected = leads[:, 1:3].amax(1) + leads[:, 3:5].amax(1) + leads[:, 5:].amax(1)

    moves = POINTS[:, 1:5].unflatten(1, (2, 2))
    gain = KnowledgeGradient(POSTERIOR, POINTS[:, :1], POINTS[:, 5:8], moves)
    assert gain(POINTS[:, 8:]).item() == pytest.approx(expected.mean().item(), rel=0.1)


def test_a_challenge_counts_the_doubt_about_the_incumbent_too():
    draws = joint_draws(200_000)
    expected = (draws[:, :1] - draws[:, 1:]).relu().mean(0)
    found = challenge(POSTERIOR, POINTS[:, :1], POINTS[:, 1:], inflation=1)[0]
    assert torch.allclose(found, expected, rtol=0.03)
