import math

import pytest
import torch

from sparring.replicas.em.algorithm import Passes, em_iterates
from sparring.replicas.em.mechanisms import Units, choose_family, ridge
from sparring.replicas.em.network import merge
from sparring.replicas.em.table import Node, tabulate
from sparring.replicas.em.validation import cross_validate
from tests.replicas.systems import box, normal, rng, uniform

X = uniform(40, 2)
ALL = torch.ones(1, 40, dtype=torch.bool)
# x0 and x1 → a hidden node → a sporadic one → the loss, which x1 also acts on
DEEP = (Node((0, 1), None), Node((2,), 0), Node((1, 3), 1))


def sporadic_table(n):
    x = uniform(n, 2)
    middle = (x.sum(1) - 1).square()
    reported = {"middle": middle.where(uniform(n, seed=2) < 0.5, math.nan)}
    return tabulate(box(2)[1], x, 3 * middle + x[:, 1] + 0.05 * normal(n), reported, rng())


@pytest.fixture(scope="module")
def table():
    return sporadic_table(40)


@pytest.mark.parametrize(
    ("family", "function"),
    [
        ("linear", lambda u: u[:, 0] - u[:, 1]),
        ("parabola", lambda u: u[:, 0] ** 2 + u[:, 1]),
        ("quadratic", lambda u: u[:, 0] * u[:, 1]),
        ("spline", lambda u: u[:, 0].abs() + u[:, 1].relu()),
        ("network", lambda u: (2 * u.sum(1)).tanh()),
    ],
)
def test_each_family_is_chosen_for_its_own_kind_of_function(family, function):
    units, parents = Units.draw(2, rng()), 3.4 * (X - 0.5)
    fit = choose_family(units, parents, function(parents) + 0.02 * normal(40), ALL)
    assert torch.equal(fit.prior[0], units.prior(family))


def test_the_leave_one_out_error_equals_that_of_refitting_without_each_row():
    units, target = Units.draw(2, rng()), X[:, 0].sin() + 0.1 * normal(40)
    fit = choose_family(units, X, target, ALL)
    others = ~torch.eye(40, dtype=torch.bool)
    weights = ridge(
        units(X), target.expand(40, -1), others, fit.prior.expand(40, -1), fit.penalty.expand(40)
    )
    errors = (units(X) * weights).sum(1) - target
    assert float(fit.error) == pytest.approx(float(errors.square().mean()))


def test_a_held_out_row_has_no_effect_on_its_fit(table):
    training = torch.arange(40)[None] >= 8
    swapped = table.measured.clone()
    swapped[:8] = swapped[:8].flip(0)
    other = type(table)(**vars(table) | {"measured": swapped})
    fits = [list(em_iterates(DEEP, each, training, rng()))[-1] for each in (table, other)]
    for first, second in zip(*fits, strict=True):
        assert torch.allclose(first.weights, second.weights, atol=1e-4)


def test_em_improves_on_a_warm_start_that_saw_only_some_of_the_rows():
    table = sporadic_table(400)

    def errors(mechanisms):
        losses = Passes(mechanisms, table, slice(None)).forward(mechanisms, clamped=False)[-1]
        return (losses - table.measured[:, -1]).square().mean(1)

    warm, *_, last = em_iterates(DEEP, table, torch.ones(1, 400, dtype=torch.bool), rng())
    assert errors(last).median() < 0.7 * errors(warm).median()
    assert errors(last).min() < 0.01


def test_the_merged_network_computes_what_its_members_do(table):
    shallow = (Node((0,), 0), Node((0, 1, 2), 1))
    members = [
        list(cross_validate(wiring, table, rng(), chain=False))[-1].mechanisms
        for wiring in (DEEP, shallow)
    ]
    first, second = (
        Passes(m, table, slice(None)).forward(m, clamped=False)[-2:, 0] for m in members
    )
    merged = merge(members, given=2, shocks=0)(table.given, torch.tensor([[0.25, 0.75]]))
    assert torch.allclose(merged.T, 0.25 * first + 0.75 * second, atol=1e-3)
