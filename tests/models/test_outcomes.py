"""The posterior as BoTorch and GPyTorch see it, against the solver that races use."""

import pytest
import torch
from botorch.acquisition.logei import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import Modeller, ModelSettings, fit_model
from sparring.models.gp.kernel import Hyperprior
from sparring.pipeline.problems import real_problem
from sparring.study.space.cube import Space
from tests.replicas.systems import box, normal, uniform

LIMITED = {"internals": {"wait": {}}, "constraints": ["wait <= 0.5"]}
FORMULA = {
    "constants": {"a": {"guess": 3, "low": 1, "high": 9}},
    "equations": ["cost = exp(a * x0) + 9 * (x1 - 0.3)**2"],
}


def problem_and_archive(**keys):
    """The cost is skewed. It is least at (0.5, 0.3), where the wait is at its limit."""
    study, x = box(2, **LIMITED, **keys)[0], uniform(1, 25, 2)
    cost = (4 * x[..., 0]).exp() + 9 * (x[..., 1] - 0.3) ** 2
    outcomes = torch.stack([cost, 1 - x[..., 0]], dim=2) * (1 + 0.01 * normal(1, 25, 2))
    outcomes[0, 3], outcomes[0, 5, 1] = torch.nan, torch.nan
    return real_problem(study, Space(study)), Archive(x, outcomes, history=25)


@pytest.mark.parametrize("formulas", [[], [FORMULA]], ids=["a bowl", "equations"])
def test_gpytorch_and_the_fast_solver_agree(formulas):
    settings = ModelSettings(("equations",), Hyperprior(bowl=2))
    model = Modeller(*problem_and_archive(approximations=formulas), settings).model()
    assert model.objectives[0].informed.item() == bool(formulas)
    designs = uniform(1, 6, 2, seed=3)
    for process in model.processes:
        joint, (mean, _, covariance) = process.joint(designs[0]), process.against(designs)(designs)
        assert_close(joint.mean, mean[0], rtol=1e-5, atol=1e-7)
        assert_close(joint.covariance_matrix, covariance[0], rtol=1e-4, atol=1e-7)

    known, posterior = model.at(designs), model.posterior(designs[0])
    assert_close(posterior.mean, torch.cat([known.losses, known.excess], dim=2)[0])
    assert_close(posterior.variance[:, :1].sqrt(), known.errors[0], rtol=1e-4, atol=0)


def test_botorch_finds_the_constrained_optimum_on_it():
    criterion = qLogExpectedImprovement(
        fit_model(*problem_and_archive()),
        best_f=-12.0,
        objective=GenericMCObjective(lambda goals, X: -goals[..., 0]),
        constraints=[lambda goals: goals[..., 1]],
    )
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        found, _ = optimize_acqf(criterion, bounds, 1, 2, 32, options={"maxiter": 20})
    assert found[0].tolist() == [pytest.approx(0.51, abs=0.02), pytest.approx(0.3, abs=0.1)]


def test_a_search_resumed_at_any_size_has_the_same_model():
    problem, whole = problem_and_archive()

    def means(sizes):
        archive = Archive(whole.x[:, :20], whole.outcomes[:, :20])
        modeller = Modeller(problem, archive, ModelSettings())
        for size in sizes:
            archive.x, archive.outcomes = x[:, :size], outcomes[:, :size]
            model = modeller.model()
        return modeller.contenders(model).losses

    x, outcomes = whole.x.repeat(1, 2, 1), whole.outcomes.repeat(1, 2, 1) * 1.01
    assert means([43, 44, 45, 46, 47]).equal(means([47]))
