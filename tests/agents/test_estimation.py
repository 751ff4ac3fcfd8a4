import json
import math
import re
from pathlib import Path
from random import Random

import numpy as np
import pytest
from pydantic import BaseModel, Field
from scipy.optimize import curve_fit

from sparring import InputError
from sparring.agents import Estimator, View
from sparring.agents.failures import RoundFailed
from sparring.agents.least_squares import least_squares
from sparring.simulators.loading import open_simulator
from sparring.study.reader import load_study


class Price(BaseModel):
    reason: str = ""
    price: float = Field(ge=0, le=10)


def hill(price, top, peak, bend):
    return top - bend * (price - peak) ** 2


def estimator(model=hill, **settings):
    defaults = {"unknowns": {"top": 1, "peak": 5, "bend": 1}, "payoff": "earned", "exploration": 0}
    return Estimator(model, **defaults | settings)


def play(policy, earn, turns, action=Price, design=lambda turn: {}):
    """Every action, and the last memory, which passes through JSON as it does in a journal."""
    actions, memory, remembered = [], None, {}
    for turn in range(turns):
        view = View(attributes={}, design=design(turn), seen={}, remembered=remembered)
        fields, memory = policy.act(action, view, memory, Random(turn))
        memory = json.loads(json.dumps(memory, allow_nan=False))
        actions.append(action.model_validate(fields))
        remembered = {"earned": earn(**fields, **design(turn))}
    return actions, memory


def prices(policy, earn, turns, **more):
    return [action.price for action in play(policy, earn, turns, **more)[0]]


def truth(price):
    return hill(price, 50, 3.21, 2)


RANDOM = prices(estimator(exploration=1), truth, 12)


def test_it_explores_once_for_each_unknown_and_then_takes_the_best_action():
    found = prices(estimator(), truth, 12)
    assert found[:3] == RANDOM[:3]
    assert found[3] != RANDOM[3]
    assert found[4:] == pytest.approx([3.21] * 8, abs=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e9)])
def test_the_payoffs_units_do_not_matter(scale, offset):
    def parabola(price, a, b, c):
        return a * price**2 + b * price + c

    policy = estimator(parabola, unknowns={"a": -scale, "b": scale, "c": scale + offset})
    found = prices(policy, lambda price: offset + scale * truth(price), 8)
    assert found[-1] == pytest.approx(3.21, abs=0.02)


@pytest.mark.parametrize("chance", [0.25, 1, lambda t: 1 - t / 100, lambda t: 0.9**t])
def test_it_explores_when_its_draw_is_below_that_turns_chance(chance):
    policy = estimator(lambda price, a: a * price, unknowns={"a": 1}, exploration=chance)
    found = prices(policy, lambda price: price, 100)
    rho = chance if callable(chance) else lambda turn: chance
    for turn, price in enumerate(found[1:], start=2):
        rng = Random(turn - 1)
        assert price == (10 * rng.random() if rng.random() < rho(turn) else 10)


def test_it_chooses_several_fields_of_any_numeric_kind_within_their_bounds():
    class Plan(BaseModel):
        price: float = Field(gt=0, lt=10)
        staff: int = Field(gt=0, le=1000)
        late: bool

    def profit(price, staff, late, best):
        return 3 * late + price - (staff - best - price) ** 2 / 100

    policy = estimator(profit, unknowns={"best": 900})
    actions, _ = play(policy, lambda **plan: profit(**plan, best=707), 6, Plan)
    assert (actions[-1].staff, actions[-1].late) == (717, True)
    assert 9.99 < actions[-1].price < 10


def test_what_was_learnt_under_one_design_carries_over_to_the_next():
    def profit(price, tax, reach):
        return (price - tax) * (reach - price)

    found = prices(
        estimator(profit, unknowns={"reach": 5}),
        lambda price, tax: profit(price, tax, 8),
        6,
        design=lambda turn: {"tax": turn},
    )
    assert found[1:] == pytest.approx([(8 + tax) / 2 for tax in range(1, 6)], abs=1e-3)


def test_it_forgets_what_is_beyond_its_window_so_its_memory_stays_small():
    actions, memory = play(
        estimator(window=10, exploration=lambda turn: turn % 2),
        lambda price, peak_now: hill(price, 50, peak_now, 2),
        60,
        design=lambda turn: {"peak_now": 2 if turn < 45 else 7},
    )
    assert (actions[43].price, actions[59].price) == pytest.approx((2, 7), abs=0.01)
    assert len(json.dumps(memory)) < 400


def fails_later(price, a):
    if np.shape(price) != (2, 2):
        raise np.linalg.LinAlgError
    return a * price


@pytest.mark.parametrize(
    ("model", "earn"),
    [
        (lambda price, a: a + 0 * price, truth),
        (lambda price, a: a, truth),
        (lambda price, a: np.log(-1 - a**2) * price, truth),
        (lambda price, a: np.exp(1e4 * a * price), truth),
        (lambda price, a: a / price, lambda price: 1.0),
        (lambda price, a: 1 / 0, truth),
        (fails_later, truth),
        (lambda price, a: a * price, lambda price: None),
        (lambda price, a: a * price, lambda price: math.nan),
        (lambda price, a: a * price, lambda price: 1e300),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_fit_that_fails_or_is_degenerate_explores(model, earn):
    assert prices(estimator(model, unknowns={"a": 1}), earn, 12) == RANDOM


def test_repeats_of_one_action_are_not_enough_to_fit_a_line():
    policy = estimator(lambda price, a, b: a * price + b, unknowns={"a": 1, "b": 1}, window=3)
    found = prices(policy, lambda price: price, 6)
    assert found == [*RANDOM[:2], 10, 10, 10, RANDOM[5]]


@pytest.mark.parametrize("most", [np.inf, 0.5])
def test_the_fits_are_scipys(most):
    def decay(x, height, rate):
        return height * np.exp(-rate * x)

    rng, x = np.random.default_rng(0), np.linspace(0, 5, 30)
    observed = decay(x, 20, 0.7) + rng.normal(size=(10, 30))
    low, high = np.array([-np.inf, 0]), np.array([np.inf, most])
    start = np.tile([10, 0.2], (10, 1))
    ours = least_squares(
        lambda p, fits: decay(x, p[..., :1], p[..., 1:]), observed, start, start[0], low, high
    )
    theirs = [curve_fit(decay, x, y, start[0], bounds=(low, high))[0] for y in observed]
    assert ours == pytest.approx(np.array(theirs), rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"model": 3}, "must be a function"),
        ({"model": lambda *x: 0}, "by name"),
        ({"unknowns": ["top"]}, "first guess"),
        ({"unknowns": {"tip": 1}}, "no argument 'tip'"),
        ({"bounds": {"tip": (0, 1)}}, "the unknowns are top"),
        ({"bounds": {"top": (2, 3)}}, "first guess between"),
        ({"bounds": {"top": 2}}, "must be \\(low, high\\)"),
        ({"exploration": 5}, "from 0 to 1"),
        ({"window": 2}, "no less than"),
        ({"payoff": len}, "must be the name"),
    ],
)
def test_a_wrong_declaration_is_refused(settings, remedy):
    with pytest.raises(InputError, match=remedy):
        estimator(**settings)


def test_a_mistake_is_reported_and_does_not_pass_for_a_bad_fit():
    class Unbounded(BaseModel):
        price: float = Field(ge=0)

    with pytest.raises(RoundFailed, match="both bounds"):
        play(estimator(), truth, 1, Unbounded)
    with pytest.raises(RoundFailed, match="takes no field of Price"):
        play(estimator(lambda cost, a: a, unknowns={"a": 1}), truth, 1)
    with pytest.raises(RoundFailed, match="takes 'tax'"):
        play(estimator(lambda price, tax, a: a, unknowns={"a": 1}), truth, 1)
    with pytest.raises(RoundFailed, match="Add it to `remembers`"):
        play(estimator(payoff="profit"), truth, 2)
    with pytest.raises(TypeError, match="given arrays"):
        play(estimator(lambda price, a: math.exp(a * price), unknowns={"a": 1}), truth, 1)


def test_the_manuals_stall_finds_the_best_price_under_each_tax(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "learning-agents.md").read_text(encoding="utf-8")
    (tmp_path / "stall.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "study.toml").write_text(
        'name = "stall"\ndescription = "A stall."\nbudget = 100\n'
        'objective = { name = "revenue", goal = "maximize" }\n'
        "inputs.tax = { low = 0, high = 8 }\n"
        'simulator = { step = "stall.py:society", rounds = 20 }\n'
    )
    simulator, state = open_simulator(load_study(tmp_path / "study.toml"), None), None
    for tax in (1, 6):
        rounds = list(simulator.advance(state, {"tax": tax}, range(20), ["k"] * 20))
        state = rounds[-1].state
        charged = np.median([result.state["stall"]["price"] for result in rounds])
        assert charged == pytest.approx(5 + tax / 2, abs=0.2)
