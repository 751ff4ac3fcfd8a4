from dataclasses import replace

import pytest
import torch

from sparring.models.gp.fit import QUICK, fit_gp
from sparring.models.gp.kernel import Hyperprior
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.trend import TrendKernel
from sparring.models.gp.warping import Warp, fit_warped

BOWL = Hyperprior(bowl=2.5)


def fit_loss(x, y, settings):
    return fit_warped(x, y, replace(settings, hyperprior=BOWL))


def points(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(9), dtype=torch.float64)


def test_the_trend_kernels_gradient_agrees_with_finite_differences():
    x, y = points(1, 15, 3), noise(1, 15)
    logs = TrendKernel.typical(x, 0.1).logs + 0.3 * noise(1, 10)

    def evidence(at):
        return Posterior.of(TrendKernel(at), x, y).log_evidence()

    slopes = [(evidence(logs + h) - evidence(logs - h)) / 2e-5 for h in 1e-5 * torch.eye(10)]
    gradient = Posterior.of(TrendKernel(logs), x, y).evidence_gradient()
    assert torch.allclose(gradient[0], torch.cat(slopes), atol=1e-4)


def test_the_trend_kernels_variance_is_its_diagonal():
    x = points(2, 6, 3)
    kernel = TrendKernel.typical(x)
    assert torch.allclose(kernel.variance(x), kernel(x, x).diagonal(dim1=1, dim2=2))


def test_the_trend_learns_a_sum_of_like_effects_from_few_rows():
    def cost(x):
        return (x - 0.3).abs().sum(-1)

    x, unseen = points(4, 40, 12), points(4, 200, 12, seed=1)
    plain, trend = (
        (fit(x, cost(x), QUICK).predict(unseen)[0] - cost(unseen)).square().mean()
        for fit in (fit_gp, fit_warped)
    )
    assert trend < 0.2 * plain


def lowest_point(gp, designs):
    return designs[range(len(designs)), gp.predict(designs)[0].argmin(1)]


def test_a_few_rows_of_a_loss_do_not_lead_to_the_corners():
    bottoms, x = 0.15 + 0.7 * points(24, 1, 5, seed=2), points(24, 8, 5)
    y, designs = (x - bottoms).square().sum(-1), points(24, 2000, 5, seed=1)
    flat, bowl = (
        (lowest_point(fit(x, y, QUICK), designs) - bottoms[:, 0]).square().sum(-1).mean()
        for fit in (fit_warped, fit_loss)
    )
    assert bowl < 0.6 * flat


def test_the_rows_overrule_the_bowl_where_a_loss_curves_downwards():
    x = points(8, 20, 2)
    y = -(x - 0.4).square().sum(-1) + 0.01 * noise(8, 20)
    found = lowest_point(fit_loss(x, y, QUICK), points(8, 2000, 2, seed=1))
    assert (found.median(0).values > 0.95).all()


def test_other_values_are_as_likely_as_their_offsets_from_the_prior_mean():
    x, y = points(2, 9, 3), noise(2, 4, 9)
    kernels = TrendKernel.typical(x, prior=BOWL), TrendKernel.typical(x)
    bowl, flat = (Posterior.of(kernel, x, y[:, 0]) for kernel in kernels)
    raised = y + kernels[0].mean(x)[:, None]
    assert torch.allclose(bowl.profile_likelihood(raised), flat.profile_likelihood(y))


def test_a_warp_is_undone_below_the_lowest_value_too():
    warp = Warp.bent(points(1, 20).exp(), torch.tensor([[8.0]]))
    y = torch.linspace(-3, 9, 13, dtype=torch.float64)[None]
    restored, stretch = warp.restore(warp.apply(y), torch.ones_like(y))
    assert torch.allclose(restored, y)
    assert torch.allclose(stretch.sqrt() * warp.slope(y), torch.ones_like(y))


@pytest.mark.parametrize(("skew", "bent"), [(torch.exp, True), (torch.clone, False)])
def test_only_skewed_values_are_bent(skew, bent):
    x = points(8, 50, 2)
    y = skew(3 * x.sum(-1) + 0.2 * noise(8, 50))
    warp = fit_warped(x, y, QUICK).scaling
    bend = warp.rate * (y.median(1, keepdim=True).values - warp.lowest)
    assert (bend.median() > 1) == bent


def test_an_offset_near_1e12_and_an_accident_change_nothing():
    x, unseen = points(1, 30, 2), points(1, 20, 2, seed=1)
    y = 1e12 + x.square().sum(-1)
    y[0, 0], y[0, 1] = 1e15, torch.nan
    mean, _ = fit_warped(x, y, QUICK).predict(unseen)
    assert (mean - 1e12 - unseen.square().sum(-1)).abs().max() < 0.05


@pytest.mark.parametrize("fit", [fit_warped, fit_loss])
@pytest.mark.parametrize("values", [[], [torch.nan] * 3, [7.0], [7.0] * 5])
def test_a_fit_to_next_to_nothing_is_finite(values, fit):
    y = torch.tensor([values], dtype=torch.float64)
    beliefs = fit(points(1, len(values), 2), y, QUICK).predict(points(1, 4, 2))
    assert torch.cat(beliefs).isfinite().all()
