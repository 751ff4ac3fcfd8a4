import pytest
import torch

from sparring.models.observations import Observations, joined
from sparring.replicas.approximations.assessment import assess
from sparring.replicas.approximations.calibration import calibrate
from sparring.replicas.approximations.formula import Formula
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

CONSTANTS = {"a": {"guess": 1, "low": 0.1, "high": 10}, "b": {"guess": 0.4, "low": 0, "high": 1}}
BOWL = ["cost = a * (x - b)**2"]


def formulas_of(*equations):
    study = parse_study(
        {
            "budget": 9,
            "objective": {"name": "cost"},
            "inputs": {"x": {"low": 0, "high": 1}},
            "internals": {"other": {}, "load": {}},
            "approximations": [{"constants": CONSTANTS, "equations": each} for each in equations],
        }
    )
    space = Space(study)
    return space, [Formula(each, space) for each in study.approximations]


def rows(loss, runs=1, n=30, noise=0.0, load=None):
    rng = torch.Generator().manual_seed(0)
    x = torch.rand(runs, n, 1, generator=rng, dtype=torch.float64)
    y = loss(x[..., 0]) + noise * torch.randn(runs, n, generator=rng)
    internals = x.new_full((runs, n, 2), torch.nan)
    if load:
        internals[..., 1] = load(x[..., 0])
    return x, y, internals


def bowl(x):
    return 3 * (x - 0.7) ** 2


def fitted(equations, data):
    return calibrate(formulas_of(equations)[1][0], *data)


def test_exact_data_give_the_true_constants():
    assert fitted(BOWL, rows(bowl)).constants[0].tolist() == pytest.approx([3, 0.7], rel=0.02)


def test_with_no_rows_the_constants_are_the_guess():
    assert fitted(BOWL, rows(bowl, n=0)).constants[0].tolist() == pytest.approx([1, 0.4])


def test_the_standard_errors_cover_the_truth():
    fit = fitted(BOWL, rows(bowl, runs=200, n=20, noise=0.03))
    scores = (fit.constants[:, 1] - 0.7) / fit.errors[:, 1]
    assert 0.6 < scores.square().mean().sqrt() < 1.5


def test_a_missing_offset_does_not_bend_the_constants():
    fit = fitted(BOWL, rows(lambda x: 500 + bowl(x), noise=0.01))
    assert fit.constants[0, 1] == pytest.approx(0.7, abs=0.02)


def test_poor_designs_do_not_decide_the_fit():
    """Least squares would put the bottom of this bowl near 0.8, to meet the wall on the left."""
    fit = fitted(BOWL, rows(lambda x: bowl(x) + 200 * (0.25 - x).relu() ** 2, n=60, noise=0.01))
    assert fit.constants[0, 1] == pytest.approx(0.7, abs=0.02)


def test_a_reported_internal_pins_a_constant_that_the_loss_cannot():
    data = rows(lambda x: (x - 0.7) ** 2, load=lambda x: 4 * x)
    fit = fitted(["load = a * x", "cost = (x - b)**2"], data)
    assert fit.constants[0].tolist() == pytest.approx([4, 0.7], rel=0.02)


def test_rows_without_a_value_and_failures_are_passed_over():
    x, y, internals = rows(bowl, n=60, noise=0.01)
    y[:, ::7] = torch.nan
    fit = fitted(["cost = a * (x - b)**2 + 0 * log(x - 0.2)"], (x, y, internals))
    assert fit.constants[0, 1] == pytest.approx(0.7, abs=0.02)


def test_a_right_formula_earns_the_weight_and_its_error_is_the_noise():
    def loss(x):
        return (12 * x).sin() + bowl(x)

    wave = "w = 12 * x", "s = 2 * sigmoid(4 * (w - 6.3)) - 1"
    space, formulas = formulas_of([*wave, "cost = s"], ["cost = 0 / 0"])
    x, y, internals = (each[0] for each in rows(loss, noise=0.05))
    data = Observations(x, joined(y, internals))
    wrong, undefined = assess(formulas, space, data)
    assert wrong.weight == undefined.weight == 0
    assert undefined.undefined == 30

    space, formulas = formulas_of(BOWL, ["cost = -a * (x - b)**2"])
    x, y, internals = (each[0] for each in rows(bowl, noise=0.05))
    right, wrong = assess(formulas, space, Observations(x, joined(y, internals)))
    assert right.error == pytest.approx(0.05, rel=0.4)
    assert right.weight > 0.7 > 0.2 > wrong.weight
