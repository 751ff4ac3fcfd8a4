"""The one model on outcomes whose noise is not Gaussian, against their known means."""

from dataclasses import replace

import pytest
import torch

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import fit_model
from sparring.pipeline.problems import real_problem
from tests.replicas.systems import box, uniform

KINDS = {
    "rate": (lambda x: 0.05 + 0.6 * x, torch.bernoulli),
    "count": (lambda x: 0.2 + 3 * x**2, torch.poisson),
    "shocks": (lambda x: 1 + 8 * x, None),
}


def fitted(kind, runs, limit):
    (mean, draw), x, rng = KINDS[kind], uniform(runs, 80, 1), torch.Generator().manual_seed(1)
    if draw:
        w = draw(mean(x), generator=rng)
    else:
        w = (
            1
            + 0.1 * torch.randn(x.shape, generator=rng)
            + 20 * torch.bernoulli(0.4 * x, generator=rng)
        )
    problem = real_problem(*box(1, internals={"w": {}}, constraints=[f"w <= {limit}"]))
    problem = replace(problem, thorough=False, shocks=True, skeletons=())
    return fit_model(problem, Archive(x.double(), torch.cat([x, w], 2).double()))


@pytest.mark.parametrize("kind", KINDS)
def test_the_chance_of_meeting_a_limit_is_calibrated(kind):
    designs = torch.tensor([0.02, 0.4, 0.98], dtype=torch.float64)[:, None].expand(12, -1, -1)
    inside, on, beyond = fitted(kind, 12, KINDS[kind][0](0.4)).at(designs).chance.T
    assert inside.median() > 0.85
    assert (on > 0.95).sum() <= 2
    assert 0.15 < on.mean() < 0.85
    assert beyond.max() < 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_the_joint_posterior_agrees_with_the_fast_one(kind):
    [process], x = fitted(kind, 1, 0.3).limits, uniform(1, 5, 1, seed=3).double()
    joint, (mean, variance) = process.joint(x[0]), process.predict(x)
    assert joint.mean.tolist() == pytest.approx(mean[0].tolist(), abs=1e-4)
    assert joint.variance.tolist() == pytest.approx(variance[0].tolist(), rel=1e-3)
