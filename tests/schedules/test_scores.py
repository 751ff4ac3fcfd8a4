from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from sparring.algorithms.archive import Query, QueryResult
from sparring.schedules.band import lowest_so_far, prediction_band
from sparring.schedules.family import Family
from sparring.schedules.metrics import trajectory_metrics
from sparring.schedules.race import Score
from sparring.schedules.significance import bar, holds, promising
from tests.algorithms.driving import cube, empty


def test_the_four_metrics_by_hand():
    losses = torch.tensor([[10.0, 8.0, 9.0, 4.0, 6.0]])
    metrics = trajectory_metrics(losses, final=torch.tensor([6.0]), gap=torch.tensor([8.0]))
    final, anytime, steps_down, overshoot = 4 / 8, (2 + 2 + 6 + 6) / 32, 2 / 4, (1 + 2) / 32
    assert metrics[0].tolist() == pytest.approx([final, anytime, steps_down, 1 - overshoot])


def test_best_so_far_takes_whole_windows_and_skips_failures():
    losses = torch.tensor([[torch.nan, torch.nan, 4, 2, 9, torch.nan, 1, 1, -50]])
    archive = empty(problem := replace(cube(1), rounds=2), runs=1)
    archive.add(QueryResult.of(Query(torch.ones(1, 1), 9), losses, losses[:, :0], losses[:, :0]))
    assert lowest_so_far(problem, archive, 0, 9).tolist() == [[[torch.inf, 3, 3, 1]]]


def test_mixtures_centre_on_the_ensemble_and_near_ones_matter_more():
    weights = np.array([0.6, 0.3, 0.1])
    family = Family.draw(weights, np.ones(3), size=2000, seed=0)
    assert family.mixtures.mean(axis=0) == pytest.approx(0.9 * weights + 0.1 / 3, abs=0.02)
    assert (np.diff(family.importance[family.distance.argsort()]) <= 1e-12).all()


@pytest.mark.parametrize("weights", [[1.0], [0.98, 0.01, 0.01]])
def test_a_split_is_disjoint_and_shares_out_importance(weights):
    family = Family.draw(np.array(weights), 1 / np.array(weights), size=200, seed=1)
    first, rest = family.split(np.arange(200), 0.7, seed=2)
    assert sorted([*first, *rest]) == [*range(200)]
    assert family.importance[first].sum() == pytest.approx(0.7, abs=0.04)


def test_only_a_gain_that_is_clear_on_both_sets_holds():
    assert holds(Score(0.10, 0.02), Score(0.08, 0.02), 20)
    assert not holds(Score(0.30, 0.02), Score(-0.01, 0.02), 20)
    assert not holds(Score(0.10, 0.10), Score(0.08, 0.10), 20)
    assert not holds(Score(0.10, 0.05), Score(0.08, 0.05), 20)
    assert holds(Score(0.10, 0.05), Score(0.08, 0.05), 1)
    assert not holds(Score(0.001, 0.0), Score(0.001, 0.0), 20)


@pytest.mark.parametrize("challengers", [1, 5, 20])
def test_luck_clears_the_bar_in_one_run_in_twenty(challengers):
    errors = stats.t(24).rvs((20_000, 3 * challengers), random_state=0)
    assert (errors.max(axis=1) > bar(challengers)).mean() == pytest.approx(0.05, abs=0.005)


def test_a_screening_lets_through_a_clear_lead_and_seldom_a_lucky_one():
    def share(lead):
        screenings = np.random.default_rng(0).normal(lead, 0.3, (500, 12))
        return np.mean([promising(Score(h.mean(), stats.sem(h)), 12, 10) for h in screenings])

    assert share(0) < 0.1
    assert share(0.3) > 0.9


def test_the_band_holds_one_more_run_and_copes_with_runs_that_have_no_value():
    runs = np.random.default_rng(0).normal(size=(13, 20_000))
    low, _, high = prediction_band(runs[1:, None])
    assert ((low <= runs[0]) & (runs[0] <= high)).mean() == pytest.approx(0.975, abs=0.005)
    assert prediction_band(np.array([[[1.0]], [[2]], [[np.inf]]]))[:, 0, 0].tolist() == [
        1,
        2,
        np.inf,
    ]
