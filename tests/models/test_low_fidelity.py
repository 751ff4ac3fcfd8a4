"""Rollouts as a prior: they stand until real results, short or whole, speak against them."""

import pytest
import torch

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import fit_model
from sparring.models.low_fidelity import LowFidelity, Residuals
from sparring.models.observations import Observations
from sparring.pipeline.problems import real_problem
from tests.replicas.systems import box, normal

PROBLEM = real_problem(*box(1))
GRID = torch.linspace(0, 1, 21, dtype=torch.float64)[None, :, None]


def bowl(x, bottom=0.3):
    return 4 * (x.double() - bottom) ** 2


@pytest.fixture(scope="module")
def model():
    """Given rollouts of a bowl whose bottom is at 0.3, real rows, and perhaps real residuals."""
    x = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    rows = Observations(x, bowl(x) + 0.05 * normal(40, 1))
    base = fit_model(PROBLEM, Archive.after(rows, runs=1))

    def given(x=GRID[:, :0], bottom=0.3, residuals=None):
        low = LowFidelity(rows, base, residuals)
        return fit_model(PROBLEM, Archive(x, bowl(x, bottom), history=x.shape[1], low_fidelity=low))

    return given


def lowest(model):
    return GRID[0, model.at(GRID).losses.argmin()].item()


@pytest.mark.parametrize("count", [0, 1, 4])
def test_a_few_evaluations_of_one_design_leave_what_the_rollouts_found(model, count):
    known = model(GRID[:, [6] * count]).at(GRID)
    assert (known.losses - bowl(GRID)).abs().max() < 0.15


@pytest.mark.parametrize("stride", [4, 1], ids=["corrected", "weighed"])
def test_evaluations_overrule_rollouts_that_are_wrong(model, stride):
    assert lowest(model(GRID[:, ::stride], bottom=0.7)) == pytest.approx(0.7, abs=0.06)


def test_short_holds_correct_the_rollouts_or_vouch_for_them(model):
    def after(misses):
        return model(residuals=Residuals(GRID[0], misses[0], torch.full((21,), 0.25).double()))

    assert lowest(after(bowl(GRID, 0.7) - bowl(GRID))) > 0.55
    assert (after(0 * GRID).at(GRID).errors < 0.5 * model().at(GRID).errors).all()


def test_its_joint_distribution_agrees_with_its_predictions(model):
    [process] = model(GRID[:, ::7], bottom=0.4).processes
    joint, (mean, _, covariance) = process.joint(GRID[0]), process.against(GRID)(GRID)
    torch.testing.assert_close(joint.mean, mean[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(joint.covariance_matrix, covariance[0], atol=1e-5, rtol=0)
    believer = process.believing(GRID[:, 3:4], torch.tensor([[True]]))
    torch.testing.assert_close(believer.mean(GRID), mean)
    assert believer.predict(GRID)[1][0, 3] < min(covariance[0, 3, 3], process.noise)
