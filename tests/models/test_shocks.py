from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import chi2

from sparring.models.noise.shock_posterior import ShockPosterior
from sparring.models.noise.shocks import Shocks


def draws(runs, n, d):
    rng = torch.Generator().manual_seed(0)
    x, chance = torch.rand(runs, n, d + 1, generator=rng, dtype=torch.float64).split(d, -1)
    return x, chance[..., 0], torch.randn(runs, n, generator=rng, dtype=torch.float64)


def bowl(x):
    return (10 * x - 3).square().mean(-1)


@pytest.mark.parametrize("size", [30, -30, 1e6])
@pytest.mark.parametrize("rate", [0.12, 0.3])
def test_shocks_that_recur_count_in_full(size, rate):
    x, chance, noise = draws(8, 80, 2)
    y = bowl(x) + 0.5 * noise + size * (chance < rate)
    found = Shocks.of(x, y)
    assert (torch.stack([run.by_chance for run in found]) == (chance < rate)).float().mean() > 0.98
    expected = torch.stack([run.expected for run in found])
    assert expected.mean() == pytest.approx(size * (chance < rate).double().mean().item(), rel=0.1)


def test_gaussian_noise_has_no_shocks():
    x, _, noise = draws(32, 60, 2)
    y = bowl(x) + noise
    assert all(run.cleaned.equal(run.y) and not run.expected.any() for run in Shocks.of(x, y))


@pytest.mark.parametrize(
    "region",
    [lambda x: x[..., 0] > 0.8, lambda x: x.sum(-1) > 0.9, lambda x: (x - 0.6).norm(dim=-1) < 0.2],
    ids=["edge", "most", "hole"],
)
def test_a_penalty_stays_in_its_region(region):
    x, _, noise = draws(8, 60, 2)
    for run, inside in zip(
        Shocks.of(x, (bowl(x) + noise).where(~region(x), 1e9)), region(x), strict=True
    ):
        assert run.wild.equal(inside)
        assert not run.expected.any()


def test_shocks_are_pooled_beside_a_penalty_and_an_accident():
    x, chance, noise = draws(4, 80, 1)
    y = (bowl(x) + 0.3 * noise + 40 * (chance < 0.15)).where(x[..., 0] < 0.85, 1e6)
    y[:, 0] = 1e12
    for run in Shocks.of(x, y):
        assert run.expected[run.x[:, 0] < 0.85].mean() == pytest.approx(6, abs=4)


def test_a_repeat_tells_a_shock_from_a_bad_design():
    x = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]
    y = x[:, 0].where(x[:, 0] < 0.95, 1e4)
    again = torch.cat([x, x[-1:]])[None]
    for repeat, recurs in (1e4, False), (1, True):
        [run] = Shocks.of(again, torch.cat([y, y.new_tensor([repeat])])[None])
        assert [(tail.recurs, tail.needs_repeat) for tail in run.tails] == [(recurs, False)]


def test_at_one_design_the_interval_is_the_exact_one_for_a_poisson_count():
    excess = 20.0 * (torch.arange(100) < 7).double()
    posterior = ShockPosterior.fit(torch.zeros(100, 1), torch.zeros(100), excess)
    even = replace(
        posterior, shares=posterior.shares[:1], weights=torch.ones(1, dtype=torch.float64)
    )
    rng = np.random.default_rng(0)
    low = np.quantile(even.sample(slice(1), 10**5, rng), 0.025)
    high = np.quantile(even.sample(slice(1), 10**5, rng, extra=1), 0.975)
    garwood = chi2.ppf(0.025, 14) / 2, chi2.ppf(0.975, 16) / 2
    assert (low, high) == pytest.approx([20 / 100 * count for count in garwood], rel=0.02)


@pytest.mark.parametrize("by", ["rate", "size"])
def test_the_expected_shock_follows_the_design(by):
    [x], [chance], _ = draws(1, 400, 3)
    risk = x[:, 1]
    excess = 10 * (chance < 0.3 * risk) if by == "rate" else 20 * risk * (chance < 0.15)
    mean = ShockPosterior.fit(x, x[:, 0], excess.double()).mean
    assert (mean - 3 * risk).abs().mean() < 0.4  # A constant would miss by 0.75.


def test_sizes_are_not_extrapolated_far_beyond_those_seen():
    x = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]
    x[1:3] = 0.7001
    posterior = ShockPosterior.fit(x, x[:, 0], 50.0 * (x[:, 0] == 0.7001))
    assert (posterior.shares[posterior.weights > 0] <= 1).all()


@pytest.mark.parametrize("seed", range(6))
def test_neighbouring_counts_are_no_outliers_but_a_far_one_is(seed):
    rng = torch.Generator().manual_seed(seed)
    x = torch.rand(1, 30, 1, generator=rng, dtype=torch.float64)
    wins = torch.bernoulli(0.9 * (-10 * (x[..., 0] - 0.6) ** 2).exp(), generator=rng)
    assert Shocks.of(x, wins)[0].tails == ()
    wins[0, 5] = 40
    assert Shocks.of(x, wins)[0].flagged.nonzero().tolist() == [[5]]
