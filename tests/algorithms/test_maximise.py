import torch

from sparring.algorithms.maximise import THOROUGH, Box, maximise
from tests.algorithms.driving import bowl, cube, problem_of
from tests.replicas.systems import rng

SPACE = cube(3).space


def test_each_run_finds_its_own_maximum():
    tops = SPACE.sample((8, 1), rng())
    found = maximise(lambda x: -bowl(x - tops + 0.3), SPACE, SPACE.middle(8, 1), THOROUGH, rng(1))
    assert (found[:, :1] - tops).abs().max() < 0.04


def test_each_criterion_has_its_own_leader():
    def both(x):
        return -torch.stack([bowl(x), bowl(1 - x)], dim=2)

    found = maximise(both, SPACE, SPACE.middle(4, 1), THOROUGH, rng())
    assert (found[:, :2] - torch.tensor([[0.3], [0.7]])).abs().max() < 0.06


def test_it_keeps_to_its_box_and_to_the_constraints():
    space = problem_of({name: {"low": 0.0, "high": 1.0} for name in "ab"}, ["a + b <= 1.2"]).space
    middle = space.middle(4, 1)
    box = Box.around(space, middle, 0.15)
    found = maximise(lambda x: x @ torch.tensor([2.0, 1.0]), space, middle, THOROUGH, rng(), box)
    assert space.contains(found).all()
    assert (found[:, 0] - torch.tensor([0.65, 0.55])).abs().max() < 0.02
