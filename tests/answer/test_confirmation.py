import numpy as np
import pytest
import torch

from sparring.algorithms.archive import Query
from sparring.answer.confirmation import Confirmation, reserve
from sparring.answer.intervals import guarded_mean
from sparring.simulators.steady_state import independent_mean
from tests.algorithms.driving import answer, archive_of, bowl, cube, drive, history, tell

NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy": lambda rng, shape: rng.standard_t(3, shape),
    "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
    "spiky": lambda rng, shape: rng.normal(0, 0.1, shape) + (rng.random(shape) < 0.1) - 0.1,
}


@pytest.mark.parametrize("kind", NOISES)
def test_four_fresh_runs_cover_the_mean_whatever_the_noise(kind):
    draws = NOISES[kind](np.random.default_rng(0), (400, 24))
    estimates = [guarded_mean(row[:4].tolist(), row[4:].std()) for row in draws]
    assert np.mean([abs(one.mean) < one.margin for one in estimates]) >= 0.9
    assert np.median([one.margin for one in estimates]) < 1.6 * draws.std()


def test_roughness_that_passed_for_noise_does_not_swamp_the_interval():
    fresh = [1.001, 0.999, 1.002, 0.998]
    assert guarded_mean(fresh, noise=5).margin < 10 * independent_mean(fresh).margin


def test_fresh_runs_that_agree_by_chance_do_not_hide_the_winners_earlier_scatter():
    problem, draws = cube(2), iter([-0.005, 0.010, 0.012, 0.011])
    archive = history(problem, bowl, 1, 18)
    winner, confirmation = archive.x.new_full((1, 2), 0.3), Confirmation(problem, archive, 4)
    for purpose in ("select", "estimate", "estimate", "estimate"):
        tell(confirmation, [Query(winner, purpose=purpose)], lambda x: bowl(x) + next(draws))
    found = answer(problem, archive)
    assert found.loss.interval[0] < 0 < found.loss.mean


def test_more_noise_keeps_more_back():
    def kept(sd):
        rng = torch.Generator().manual_seed(0)
        archive = history(problem, lambda x: x[..., 0] + sd * torch.randn(20, generator=rng), 1, 20)
        return reserve(problem, archive, 100)

    problem = cube(1)
    assert kept(1e-5) < kept(1) <= 10


def test_the_estimate_owes_nothing_to_the_runs_that_chose_the_design():
    problem, rng = cube(2), torch.Generator().manual_seed(0)

    def loss(x):
        return bowl(x) + torch.randn(x.shape[:-1], generator=rng)

    archive = history(problem, loss, 1, 30)
    archive.spent = 53
    drive(Confirmation(problem, archive, 60), loss, 7)
    found = answer(problem, archive)
    assert [result.query.purpose for result in archive.results] == 3 * ["select"] + 4 * ["estimate"]
    assert (archive.x[0, -4:] == found.design).all()
    assert (found.loss.mean, found.loss.fresh) == (
        pytest.approx(archive.y[0, -4:].mean().item(), abs=1e-6),
        4,
    )


def test_a_short_streak_of_wins_is_no_certainty():
    problem, rng = cube(2), torch.Generator().manual_seed(0)
    archive = history(problem, lambda x: torch.rand(x.shape[:-1], generator=rng).round(), 1, 30)
    archive.spent = 55
    drive(Confirmation(problem, archive, 60), lambda x: torch.zeros(x.shape[:-1]), 5)
    found = answer(problem, archive)
    assert (found.loss.mean, found.loss.fresh) == (0, 4)
    # Clopper and Pearson: four wins of four leave a chance of losing of up to 1 - 0.05^(1/4).
    assert found.loss.interval[1] == pytest.approx(1 - 0.05**0.25, abs=0.1)


def test_the_answer_may_lie_between_the_designs_that_were_searched():
    problem, rng = cube(2), torch.Generator().manual_seed(0)

    def loss(x):
        return bowl(x) + 0.003 * torch.randn(x.shape[:-1], generator=rng)

    x = torch.cartesian_prod(*[torch.linspace(0, 1, 6)] * 2)[None]
    archive = archive_of(x, loss(x))
    archive.spent = 60 - reserve(problem, archive, 60)
    drive(Confirmation(problem, archive, 60), loss, 60 - archive.spent)
    assert bowl(answer(problem, archive).design) < bowl(x).min() / 10


def test_an_algorithms_estimate_of_its_answer_is_not_taken_for_an_outcome():
    def interval(estimate):
        archive = history(problem, lambda x: (x[..., 0] * 99).round() % 2, 1, 30)
        archive.hand_on(archive.x[:, archive.y.argmin()], torch.tensor([estimate]))
        archive.spent = 56
        drive(Confirmation(problem, archive, 60), lambda x: torch.zeros(x.shape[:-1]), 4)
        return answer(problem, archive).loss.interval

    problem = cube(2)
    assert interval(-0.2) == pytest.approx((0, 1 - 0.025**0.25))
