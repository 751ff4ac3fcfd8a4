import pytest
import torch

from sparring.answer.assessment import Assessment
from tests.algorithms.driving import archive_of, bowl, cube, history


def rank(problem, archive):
    """The belief in the loss, with an infinite mean for a design that may not be the answer."""
    assessment = Assessment(problem, archive)
    [belief] = assessment.beliefs
    return belief._replace(mean=belief.mean.masked_fill(~assessment.known.usable, torch.inf))


def noisy(loss, sd):
    rng = torch.Generator().manual_seed(0)
    return lambda x: loss(x) + sd * torch.randn(x.shape[:-1], generator=rng)


def rough(x):
    return bowl(x) + 0.02 * (997 * x).sin().sum(-1)


def with_repeats(archive, loss, count):
    again = archive.x[:, :count]
    return archive_of(torch.cat([archive.x, again], 1), torch.cat([archive.y, loss(again)], 1))


def regret(truth, believed):
    return (truth.gather(1, believed.argmin(1, keepdim=True))[:, 0] - truth.amin(1)).mean()


def standard_error(values):
    return values.std() / len(values) ** 0.5


def test_under_much_noise_it_beats_the_luckiest_draw():
    problem = cube(2)
    archive = history(problem, noisy(bowl, 0.2), 96, 80)
    ranking, truth = rank(problem, archive), bowl(archive.x)
    assert regret(truth, ranking.mean) < 0.8 * regret(truth, archive.y)
    assert ranking.noise.median() == pytest.approx(0.2, rel=0.15)
    assert ((ranking.mean - truth).abs() < 1.96 * ranking.error).float().mean() > 0.9


def test_pure_noise_is_not_mistaken_for_a_finding():
    problem = cube(3)
    archive = history(problem, noisy(lambda x: 0 * bowl(x), 1), 128, 60)
    ranking = rank(problem, archive)
    # The truth is 0, so the lowest draw is all luck. Clearly less than half of it is believed.
    margin = ranking.mean.amin(1) - archive.y.amin(1) / 2
    assert margin.mean() > 3 * standard_error(margin)
    covered = (ranking.mean.abs() < 1.96 * ranking.error).float().mean(1)
    assert covered.mean() > 0.95 - 3 * standard_error(covered)


def test_repeats_that_agree_exactly_leave_the_observed_values():
    problem = cube(2, thorough=True)
    archive = with_repeats(history(problem, rough, 2, 40), rough, 1)
    ranking = rank(problem, archive)
    assert torch.equal(ranking.mean, archive.y)
    assert not ranking.error.any()
    assert not ranking.noise.any()


def test_one_repeat_that_agrees_by_chance_does_not_make_the_luckiest_draw_real():
    problem = cube(2)
    archive = history(problem, noisy(bowl, 0.05), 96, 80)
    close = with_repeats(archive, lambda _: archive.y[:, :1] + 0.015, 1)
    truth = bowl(close.x)
    assert regret(truth, rank(problem, close).mean) < 0.4 * regret(truth, close.y)


def test_repeats_tell_noise_from_roughness():
    problem, loss = cube(2), noisy(rough, 0.002)
    archive = with_repeats(history(problem, loss, 16, 60), loss, 12)
    ranking = rank(problem, archive)
    assert ranking.noise.median() == pytest.approx(0.002, rel=0.4)
    assert (ranking.mean - rough(archive.x)).abs().max() < 0.01
    assert torch.equal(ranking.mean[:, :12], ranking.mean[:, 60:])
    assert ranking.error[:, :12].mean() < 0.8 * ranking.error[:, 12:60].mean()


def test_failures_and_designs_outside_the_space_come_last():
    problem = cube(2)
    archive = history(problem, bowl, 2, 12)
    archive.y[:, 0], archive.y[:, 1], archive.x[:, 1], archive.y[1] = torch.nan, -1, 1.5, torch.nan
    ranking = rank(problem, archive)
    assert ranking.mean.isposinf().tolist() == [[True] * 2 + [False] * 10, [True] * 12]
    assert ranking.noise.isfinite().all()


def test_a_constant_has_no_noise():
    problem = cube(2)
    ranking = rank(problem, history(problem, lambda x: 0 * bowl(x) + 7, 1, 10))
    assert (ranking.mean == 7).all()
    assert not ranking.noise.any()


def test_an_outlier_keeps_its_value_and_spoils_no_other():
    problem = cube(2, thorough=True)
    archive = history(problem, bowl, 1, 40)
    archive.y[:, 0] = 1e9
    ranking = rank(problem, archive)
    assert ranking.mean[0, 0] == 1e9
    assert regret(archive.y, ranking.mean) < 0.02
