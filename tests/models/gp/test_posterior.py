import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch.testing import assert_close

from sparring.models.gp.kernel import Kernel
from sparring.models.gp.posterior import Posterior

RUNS, N, F = 3, 20, 4


def uniform(*shape, seed):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


X, ELSEWHERE = uniform(RUNS, N, F, seed=0), uniform(RUNS, 7, F, seed=1)
Y = (5 * X).sin().sum(-1)
KERNEL = Kernel(Kernel.typical(X).logs + uniform(RUNS, F + 2, seed=2) - 0.5)
POSTERIOR = Posterior.of(KERNEL, X, Y)


def stock_model(run):
    model = SingleTaskGP(
        X[run],
        Y[run, :, None],
        likelihood=GaussianLikelihood(),
        covar_module=ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=F)),
        outcome_transform=None,
    )
    model.covar_module.base_kernel.lengthscale = KERNEL.lengthscales[run]
    model.covar_module.outputscale = KERNEL.signal[run]
    model.likelihood.noise = KERNEL.noise[run]
    model.mean_module.constant = POSTERIOR.constant[run, 0]
    return model


def test_agrees_with_botorch_at_equal_hyperparameters():
    mean, variance = POSTERIOR.predict(ELSEWHERE)
    for run in range(RUNS):
        stock = stock_model(run).posterior(ELSEWHERE[run])
        assert_close(mean[run], stock.mean[:, 0])
        assert_close(variance[run], stock.variance[:, 0])


def test_the_evidence_gradient_agrees_with_finite_differences():
    y = Y.clone()
    y[0, :3] = torch.nan

    def evidence(shift):
        return Posterior.of(Kernel(KERNEL.logs + shift), X, y).log_evidence()

    shifts = 1e-5 * torch.eye(F + 2, dtype=torch.float64)
    slopes = torch.stack([(evidence(h) - evidence(-h)) / 2e-5 for h in shifts], dim=1)
    assert_close(Posterior.of(KERNEL, X, y).evidence_gradient(), slopes, rtol=1e-5, atol=1e-6)


def test_a_nan_row_is_as_good_as_absent():
    y = Y.clone()
    y[:, 0] = torch.nan
    absent = Posterior.of(KERNEL, X[:, 1:], Y[:, 1:])
    assert_close(Posterior.of(KERNEL, X, y).predict(ELSEWHERE), absent.predict(ELSEWHERE))


def test_leave_one_out_agrees_with_solving_without_the_row():
    covariance = KERNEL(X, X)
    others = covariance[:, 1:, 1:] + KERNEL.noise[:, None, None] * torch.eye(N - 1)
    weights = torch.linalg.solve(others, covariance[:, 0, 1:])
    constant = POSTERIOR.constant
    mean, variance = POSTERIOR.leave_one_out()
    assert_close(mean[:, 0], constant[:, 0] + (weights * (Y[:, 1:] - constant)).sum(1))
    assert_close(variance[:, 0], KERNEL.signal - (weights * covariance[:, 0, 1:]).sum(1))


def test_extending_agrees_with_starting_afresh():
    y = Y.clone()
    y[0, 2], y[1, -2] = torch.nan, torch.nan
    extended = Posterior.of(KERNEL, X[:, :-4], y[:, :-4]).extended(X[:, -4:], y[:, -4:])
    assert_close(extended.predict(ELSEWHERE), Posterior.of(KERNEL, X, y).predict(ELSEWHERE))


def test_believing_keeps_the_mean_and_shrinks_the_variance():
    mean, variance = POSTERIOR.predict(ELSEWHERE)
    believer = POSTERIOR.believing(ELSEWHERE, torch.ones(RUNS, 7, dtype=torch.bool))
    new_mean, new_variance = believer.predict(ELSEWHERE)
    assert_close(new_mean, mean)
    assert (new_variance < torch.minimum(variance, KERNEL.noise[:, None])).all()


def test_a_singular_run_survives_and_leaves_the_others_alone():
    x, logs = X.clone(), KERNEL.logs.clone()
    x[0], logs[0, -1] = 0.5, -100
    mean, variance = Posterior.of(Kernel(logs), x, Y).predict(ELSEWHERE)
    assert (mean + variance).isfinite().all()
    assert_close(mean[1:], POSTERIOR.predict(ELSEWHERE)[0][1:])
