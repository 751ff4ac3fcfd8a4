from dataclasses import replace

import pytest
import torch

from sparring.pipeline.problems import real_problem
from sparring.schedules.attainment import Attainment
from tests.replicas.systems import box, rng


class Line:
    """One replica, whose front runs from (0, 1) to (1, 0) at x1 = 0."""

    weights = torch.ones(1, 1)

    def outcomes(self, x):
        return x.double().sum(-1), (1 - x.double()[..., :1] + x[..., 1:])


def worth_of(**keys):
    problem = replace(real_problem(*box(2, **keys)), thorough=False)
    return Attainment(problem, Line(), torch.ones(1, 1, 2), rng())


def test_with_one_objective_each_step_has_its_own_loss():
    worth, designs = worth_of(), torch.tensor([[[0.5, 0], [0.5, 0.25], [0.25, 0]]])
    assert worth.along(designs[:, :1], designs[:, 1:]).tolist() == [[0.5, 0.75, 0.25]]
    assert worth.best.item() == pytest.approx(0, abs=0.001)


def test_with_a_limit_it_is_the_best_feasible_value_so_far():
    worth = worth_of(internals={"wait": {}}, constraints=["wait <= 0.4"])
    designs = torch.tensor([[[0.1, 0], [0.9, 0], [0.5, 0], [0.7, 0]]])
    broken, *others = (worth(designs[:, :count]).item() for count in range(1, 5))
    assert others == pytest.approx([0.9, 0.9, 0.7])
    assert broken > 1
    assert worth.best.item() == pytest.approx(0.6, abs=0.01)


def test_with_two_objectives_it_falls_as_the_hypervolume_grows():
    objectives = [{"name": name, "threshold": 1} for name in ("cost", "wait")]
    worth = worth_of(objectives=objectives)
    designs = torch.tensor([[[0.5, 0], [0.6, 0.2], [0.25, 0]]])
    volumes = 1 - worth.along(designs[:, :1], designs[:, 1:])[0].cummin(0).values
    assert volumes.tolist() == pytest.approx([0.25, 0.25, 0.3125], abs=0.01)
    assert worth.best.item() == pytest.approx(0.5, abs=0.02)
