import math
import random

import numpy as np
import pytest
import torch
from scipy import special, stats

from sparring.replicas.approximations.formula import Formula
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

INPUTS = {
    "x": {"low": -3, "high": 3},
    "lambda": {"low": 0.01, "high": 10, "log": True},
    "batch size": {"low": 1, "high": 9, "integer": True},
    "mode": {"choices": ["slow", "fast"]},
    "lanes": {"choices": [-1, 4, 2.5]},
    "lit": {"choices": [True, False]},
    "fixed": {"low": 7, "high": 7},
}
CONSTANTS = {"k": {"guess": 2, "low": 0.1, "high": 50}, "c": {"guess": -1, "low": -2, "high": 2}}
LEAVES = {
    "x": lambda d: d["x"],
    "lambda": lambda d: d["lambda"],
    "`batch size`": lambda d: d["batch size"],
    "lanes": lambda d: d["lanes"],
    "lit": lambda d: d["lit"],
    "fixed": lambda d: 7,
    "k": lambda d: 2,
    "c": lambda d: -1,
    ".5e1": lambda d: 5,
    "(mode == 'fast')": lambda d: d["mode"] == "fast",
    '(mode != "fast")': lambda d: d["mode"] != "fast",
    "(lanes == -1)": lambda d: d["lanes"] == -1,
    "(lit == false)": lambda d: not d["lit"],
}
FORMS = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (1 + abs({})))": lambda a, b: a / (1 + abs(b)),
    "((1 + abs({})) ** sigmoid({}))": lambda a, b: (1 + abs(a)) ** special.expit(b),
    "(-{})": np.negative,
    "min({}, {})": np.minimum,
    "max({}, {}, {})": lambda *values: np.max(values),
    "exp(-abs({}))": lambda a: np.exp(-abs(a)),
    "log(2 + abs({}))": lambda a: np.log(2 + abs(a)),
    "sqrt(1 + abs({}))": lambda a: np.sqrt(1 + abs(a)),
    "softplus({})": lambda a: np.logaddexp(0, a),
    "normal_cdf({})": stats.norm.cdf,
    "normal_pdf({})": stats.norm.pdf,
}


def evaluated(equations, goal="minimize"):
    """Six designs, and the formula's losses there at the guessed constants."""
    study = parse_study(
        {
            "budget": 9,
            "objective": {"name": "yield", "goal": goal},
            "inputs": INPUTS,
            "approximations": [{"constants": CONSTANTS, "equations": equations}],
        }
    )
    space = Space(study)
    x, formula = space.sample((1, 6), space.generator(0)), Formula(study.approximations[0], space)
    losses = formula(space.features(x), formula.guess[None, None])[0, 0, 0]
    return [*map(space.decode, x[0])], losses


def random_expression(rng, depth, leaves):
    """Its text, and the same thing as a function of a design."""
    if depth == 0 or rng.random() < 0.15:
        text = rng.choice([*leaves])
        return text, lambda design: float(leaves[text](design))
    form = rng.choice([*FORMS])
    parts = [random_expression(rng, depth - 1, leaves) for _ in range(form.count("{}"))]
    texts, functions = zip(*parts, strict=True)
    return form.format(*texts), lambda design: FORMS[form](*(f(design) for f in functions))


@pytest.mark.parametrize("seed", range(60))
def test_random_equations_agree_with_numpy_and_scipy(seed):
    rng, leaves, equations = random.Random(seed), dict(LEAVES), []
    for name in ("a", "b", "yield"):
        text, leaves[name] = random_expression(rng, 3, dict(leaves))
        equations.append(f"{name} = {text}")
    designs, losses = evaluated(equations)
    assert losses.tolist() == pytest.approx([*map(leaves["yield"], designs)], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * 4", 14),
        ("-2**2", -4),
        ("2**3**2", 512),
        ("2**-1", 0.5),
        ("8 / 4 / 2", 1),
        ("8 − 4 - 2 × 1", 2),
        ("1+" * 990 + "1", 991),
    ],
)
def test_operators_bind_as_in_arithmetic(text, value):
    assert evaluated([f"yield = {text}"])[1].tolist() == [value] * 6


def test_a_maximised_objective_becomes_a_loss():
    assert evaluated(["yield = 3"], "maximize")[1].tolist() == [-3] * 6


@pytest.mark.parametrize("text", ["9**9**9**9", "1 / 0", "log(-1)", "exp(1000 + x)"])
def test_overflow_is_no_value(text):
    assert evaluated([f"yield = {text}"])[1].isnan().all()


def test_a_formula_can_lack_a_value_in_part_of_the_space():
    designs, losses = evaluated(["yield = sqrt(x)"])
    expected = [math.sqrt(d["x"]) if d["x"] >= 0 else math.nan for d in designs]
    assert 0 < losses.isnan().sum() < 6
    torch.testing.assert_close(losses, losses.new_tensor(expected), equal_nan=True)
