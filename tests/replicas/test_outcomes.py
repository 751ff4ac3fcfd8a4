"""Replicas of the internals that a study limits or optimises."""

import torch

from sparring.replicas.approximations.formula import Formula
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.fitting import fit_ensemble
from sparring.study.skeleton import Skeleton
from tests.replicas.systems import box, normal, observations, replicas, rng, uniform

LIMITED = {"internals": {"idle": {}, "wait": {}}, "constraints": ["wait <= 5"]}


def wait(x):
    return (4 * x[..., 0] * x[..., 1] - x[..., 2]).exp()


def fitted(n, *equations):
    approximations = [{"equations": ["cost = x0", each]} for each in equations]
    study, space = box(3, **LIMITED, approximations=approximations)
    x = uniform(n, 3)
    internals = torch.stack([x[:, 1], wait(x) * (1 + 0.05 * normal(n))], dim=1)
    data = observations(x, x[:, 0] + 0.02 * normal(n, seed=2), internals)
    formulas = [Formula(each, space) for each in study.approximations]
    return fit_ensemble(study, space, [Skeleton.declared(study)], data, 0, formulas=formulas)


def error(ensemble):
    x = uniform(100, 3, seed=7)
    believed = replicas(ensemble, 8).outcomes(x.expand(8, -1, -1))[1][..., 1].mean(0)
    return (believed / wait(x) - 1).abs().median()


def test_a_skewed_outcome_keeps_its_sign_and_its_noise_grows_with_it(tmp_path):
    fitted(60).save(tmp_path)
    ensemble = Ensemble.load(tmp_path, box(3, **LIMITED)[1])
    assert error(ensemble) < 0.15
    replica, designs = replicas(ensemble, 2), torch.tensor([[0.1, 0.1, 0.9], [0.8, 0.8, 0.2]])
    draws = torch.stack([replica.advance(None, designs, 1, rng(i))[2][:, 1] for i in range(200)])
    truth = replica.outcomes(designs[:, None])[1][:, 0, 1]
    assert torch.allclose(draws.mean(0), truth, rtol=0.05)
    assert draws.min() > 0
    assert draws[:, 1].std() > 5 * draws[:, 0].std()


def test_a_formula_decides_an_outcome_as_far_as_it_predicts_it():
    ensemble = fitted(14, "wait = exp(4 * x0 * x1 - x2)", "wait = 9 * x2")
    right, wrong = ensemble.model.outcomes[0].shares
    assert right > 0.8 > 0.05 > wrong
    assert error(ensemble) < 0.1
