import pytest
import torch
from torch.testing import assert_close

from sparring.models.gp.fit import QUICK, FitSettings, fit_gp
from sparring.models.gp.scaling import winsorise
from sparring.models.gp.subset import choose_rows


def truth(x):
    return (6 * x[..., 0]).sin() + x[..., 1]


def data(n, f=3, noise=0.1, runs=2):
    rng = torch.Generator().manual_seed(n)
    x = torch.rand(runs, n, f, generator=rng, dtype=torch.float64)
    return x, truth(x) + noise * torch.randn(runs, n, generator=rng)


def error(mean, x):
    return (mean - truth(x)).square().mean().sqrt()


ELSEWHERE, _ = data(200)


@pytest.mark.parametrize(
    ("settings", "dtype"), [(FitSettings(), torch.float64), (QUICK, torch.float32)]
)
def test_learns_the_function_the_noise_and_the_idle_input(settings, dtype):
    x, y = data(80)
    gp = fit_gp(x.to(dtype), y.to(dtype), settings)
    assert error(gp.predict(ELSEWHERE.to(dtype))[0], ELSEWHERE) < 0.07
    assert gp.noise.tolist() == pytest.approx([0.1, 0.1], rel=0.3)
    lengthscales = gp.posterior.kernel.lengthscales
    assert (lengthscales[:, 2] > 5 * lengthscales[:, 0]).all()


@pytest.mark.parametrize(("offset", "scale"), [(1e12, 1), (0, 1e12), (0, 1e-12)])
def test_is_free_of_scale(offset, scale):
    x, y = data(40)
    mean, variance = fit_gp(x, y).predict(ELSEWHERE)
    far_mean, far_variance = fit_gp(x, offset + scale * y).predict(ELSEWHERE)
    assert_close((far_mean - offset) / scale, mean, atol=0.01, rtol=0)
    assert_close(far_variance / scale**2, variance, atol=0, rtol=0.1)


@pytest.mark.parametrize("outlier", [1e9, -1e9])
def test_a_gross_outlier_costs_little(outlier):
    x, y = data(60)
    y[:, 0] = outlier
    assert error(fit_gp(x, y).predict(ELSEWHERE)[0], ELSEWHERE) < 0.08


def test_taming_leaves_a_heavy_tail_alone():
    y = torch.randn(8, 100, generator=torch.Generator().manual_seed(0)).exp()
    assert torch.equal(winsorise(y), y)


def test_a_constant_is_predicted_exactly():
    x, y = data(20)
    assert (fit_gp(x, torch.full_like(y, 7.0)).predict(ELSEWHERE)[0] == 7).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [0, 1, 2, 30])
def test_never_raises_and_always_answers(n, dtype):
    x, y = data(n, runs=4)
    y[0], x[1], y[2, :1], x[3, :1] = torch.nan, 0.5, torch.inf, torch.nan
    gp = fit_gp(x.to(dtype), y.to(dtype))
    for mean, variance in gp.predict(data(5, runs=4)[0].to(dtype)), gp.leave_one_out():
        assert mean.isfinite().all()
        assert (variance > 0).all()


def test_a_large_archive_is_held_out_row_by_row_from_a_bounded_subset():
    x, y = data(5000)
    gp = fit_gp(x, y, QUICK)
    assert gp.rows.shape == (2, QUICK.rows)
    assert error(gp.leave_one_out()[0], x) < 0.1


def test_the_subset_keeps_the_best_and_the_latest_and_no_failure():
    x, y = data(1000, runs=1)
    best = int(y[0, 300:].argmin()) + 300
    y[:, :300] = torch.nan
    rows = set(choose_rows(x, y, 64)[0].tolist())
    assert len(rows) == 64
    assert {best, 999} <= rows
    assert min(rows) >= 300
